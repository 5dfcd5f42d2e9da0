"""Random jobs, each with its exact result. Nothing here harms a cluster or judges it."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import csacodes
from tests.arrays.oracle import solve
from tests.oracles import OPERATIONS, rational, rounded
from tests.soak import data
from tests.soak.data import SOURCES, data_set, draw, expect
from tests.soak.records import Demands

#: For each name: the operation, its degree, its arguments for x and y, and its exact result.
FORMULAS = {name: (name, 3 if name == "det" else 2, *each) for name, each in OPERATIONS.items()} | {
    "chain": ("einsum", 3, lambda x, y: ("ij,jk,kl->il", x, y, x), lambda x, y: x @ y @ x),
    "cubic": (
        "evaluate",
        3,
        lambda x, y: ("sum(x ** 2 * y, 0) - trace(y)", {"x": x, "y": y}),
        lambda x, y: (x * x * y).sum(1) - y.trace(axis1=1, axis2=2)[:, None],
    ),
}
#: With their degrees. Each runs on lazy arrays, and on arrays of fractions for the exact result.
EXPRESSIONS = {
    "gradient": (3, lambda x, y: x[0].T @ (x[0] @ y[0, 0] - y[1, 0])),
    "gram": (2, lambda x, y: np.concatenate([x[0], y[1]], 1).T @ np.concatenate([x[0], y[1]], 1)),
    "sum": (2, lambda x, y: (x * y).sum(0) - x[1].T),
}
_DEFAULT_SHARE = 0.4
#: How often each kind of number comes. The cheap ones make most jobs, so that a run has many.
_WEIGHTS = {
    "integer": 8,
    "field": 4,
    "float64": 3,
    "float32": 2,
    "wide": 1,
    "complex": 1,
    "huge": 1,
}


@dataclass
class Job:
    #: What the summary counts it under, such as "matmul", "float32" and "remote".
    tags: list
    #: Returns the result and the report, if there is one.
    run: Callable
    #: An array, a tuple of arrays, or the class of the error that is right.
    expected: object
    demands: Demands
    options: dict = field(default_factory=dict)


@dataclass
class Input:
    place: str
    #: What the client passes, and the numbers for which that stands.
    value: object
    array: np.ndarray
    source: str | None = None


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


def pick_numbers(rng, but=()):
    return pick(rng, [name for name, n in _WEIGHTS.items() if name not in but for _ in range(n)])


@functools.cache
def pooled_statistics(name):
    rows = rational(np.concatenate([data_set(source, name) for source in SOURCES]))
    count, mean = len(rows), rows.sum(0) / len(rows)
    products = (rows - mean).T @ (rows - mean)
    x = np.column_stack([np.ones(count, object), rows[:, :2]])
    exact = {
        "mean": mean,
        "var": products.diagonal() / count,
        "cov": products / (count - 1),
        "lstsq": solve(x.T @ x, x.T @ rows[:, 2]),
    }
    return {statistic: rounded(values, np.float64) for statistic, values in exact.items()}


class Traffic:
    """The jobs of one client process, for all of its threads."""

    def __init__(self, user, addresses, tls, workers):
        """`user` is the user service's name, and `addresses` has those of all services."""
        self.user, self._addresses, self._workers = user, addresses, workers
        self.client = csacodes.Client(addresses[user], tls=tls)
        self._through = {
            source: csacodes.Client(addresses[user], source=addresses[source], tls=tls)
            for source in SOURCES
        }
        self._lazy = {
            (source, name): self.client.array(csacodes.Remote(addresses[source], name))
            for source in SOURCES
            for name in (*data.NUMBERS, *data.TABLES)
        }
        for client in (self.client, *self._through.values()):  # A job waits for a known service.
            client.matmul([1], [1])
            for source in SOURCES:
                client.array(csacodes.Remote(addresses[source], "field"))

    def remote(self, source, name):
        value = csacodes.Remote(self._addresses[source], name)
        return Input("remote", value, data_set(source, name), source)

    def input(self, rng, numbers, remote_share):
        if numbers in data.NUMBERS and rng.random() < remote_share:
            return self.remote(pick(rng, SOURCES), numbers)
        array = draw(rng, numbers, data.SHAPE)
        return Input("local", array, array)

    def options(self, rng, degree, secure=(0, 1, 2), stored=None):
        """Options that suit the cluster, and the answers that they need. `secure` is a choice.

        A job with no `byzantine` keeps two spares and its check, so that one liar cannot fool it.
        """
        options = {"secure": secure[0]} if secure[0] and not stored else {}
        if rng.random() >= _DEFAULT_SHARE:
            options = {"byzantine": int(rng.integers(2)), "recovery": 60}
            if not stored:
                options |= {"secure": pick(rng, secure), "private_result": rng.random() < 0.1}
            options |= pick(rng, ({}, {"stragglers": 2}, {"prefer": "upload"}))
            if options["byzantine"]:
                options |= pick(rng, ({}, {"stragglers": 1}, {"verify": False}))
        least = stored.secure if stored else options.get("secure", 0)
        need = degree * least + 2 * options.get("byzantine", 0) + 1
        spares = options.get("stragglers", 0 if options.get("byzantine") else 2)
        if need + spares > self._workers:
            return self.options(rng, degree, secure, stored)
        return options, need

    def job(self, client, operation, arguments, expected, tags, options, **demands):
        """`demands` are those that do not follow from the options."""
        told = Demands(
            byzantine=options.get("byzantine", 0),
            stragglers=options.get("stragglers"),
            recovery=options.get("recovery"),
            **demands,
        )

        def note(done, total):
            if done and not told.resumable_from:
                told.resumable_from = time.monotonic()

        def run():
            watching = {"progress": note} if "long" in tags else {}
            job = client.submit(operation, *arguments, **options, **watching)
            return job.result(), job.report

        kind = "explicit options" if "byzantine" in options else "default options"
        return Job([*dict.fromkeys([*tags, kind])], run, expected, told, options)

    def _route(self, rng, inputs, share):
        """The client, the services that the job calls, and where its inputs are."""
        through = None
        if any(each.place == "local" for each in inputs) and rng.random() < share:
            through = pick(rng, SOURCES)
        services = {self.user, through, *(each.source for each in inputs)} - {None}
        places = [each.place for each in inputs] + ["through a source"] * bool(through)
        return self._through.get(through, self.client), sorted(services), places

    def operation(self, rng, shelf=None):
        """One of FORMULAS. Its first input is the stored data of `shelf`, if that is given."""
        stored = shelf and shelf.stored.value
        numbers = shelf.numbers if shelf else pick_numbers(rng)
        name = pick(rng, self._within_reach(FORMULAS, 1, stored))
        operation, degree, arguments, formula = FORMULAS[name]
        x = shelf.stored if shelf else self.input(rng, numbers, 0.25)
        y = x if name == "det" else self.input(rng, numbers, 0.15)
        options, need = self.options(rng, degree, stored=stored)
        if numbers == "field":
            options["field"] = shelf.field if shelf else pick(rng, data.FIELDS)
        client, services, places = self._route(rng, (x, y), 0.1)
        return self.job(
            client,
            operation,
            arguments(x.value, y.value),
            expect(formula, x.array, y.array, field=options.get("field")),
            [operation, numbers, *places],
            options,
            need=need,
            services=services,
            holders=stored and list(stored.holders),
            holds_inputs=name == "matmul" and places == ["local", "local"],
        )

    def _within_reach(self, table, column, stored):
        """Stored data has a fixed `secure`, so a high degree could leave too few spares."""
        return [
            name for name, row in table.items() if row[column] < 3 or not (stored and stored.secure)
        ]

    def expression(self, rng, shelf=None):
        """One of EXPRESSIONS, on lazy arrays."""
        stored = shelf and shelf.stored.value
        numbers = shelf.numbers if shelf else pick_numbers(rng, ("field", "huge"))
        degree, formula = EXPRESSIONS[pick(rng, self._within_reach(EXPRESSIONS, 0, stored))]
        x = shelf.stored if shelf else self.input(rng, numbers, 0.5)
        y = self.input(rng, numbers, 0.4)
        options, need = self.options(rng, degree, stored=stored)

        def lazy(each):
            if each.place == "remote":
                return self._lazy[each.source, numbers]
            return shelf.lazy if each.place == "stored" else self.client.array(each.value)

        _, services, places = self._route(rng, (x, y), 0)
        return self.job(
            self.client,
            "compute",
            [formula(lazy(x), lazy(y))],
            (expect(formula, x.array, y.array),),
            ["lazy", numbers, *places],
            options,
            need=need,
            services=services,
            holders=stored and list(stored.holders),
        )

    def statistics(self, rng):
        """Of the rows of both owners' tables together."""
        name = pick(rng, data.TABLES)
        table = np.concatenate([self._lazy[source, name] for source in SOURCES])
        formulas = {
            "mean": lambda: table.mean(0),
            "var": lambda: table.var(0),
            "cov": lambda: np.cov(table, rowvar=False),
            "lstsq": lambda: np.linalg.lstsq(
                np.column_stack([np.ones(len(table)), table[["age", "dose"]]]), table["outcome"]
            )[0],
        }
        chosen = list(dict.fromkeys(pick(rng, formulas) for _ in range(2)))
        options, need = self.options(rng, 1, (1, 2) if name == "study" else (0, 1, 2))
        return self.job(
            self.client,
            "compute",
            [formulas[each]() for each in chosen],
            tuple(pooled_statistics(name)[each] for each in chosen),
            ["pooled statistics", *chosen, "remote", *["under a rule"] * (name == "study")],
            options,
            need=need,
            services=[self.user, *SOURCES],
        )

    def long(self, rng, shelf=None):
        """A product of many rounds."""
        stored = shelf and shelf.stored.value
        x = shelf.stored if shelf else self.long_input(rng)
        numbers = pick(rng, ("integer", "float32"))
        vector = draw(rng, numbers, data.LONG_SHAPE[-1])
        options, need = self.options(rng, 2, stored=stored)
        options.pop("private_result", None)
        client, services, places = self._route(rng, (x, Input("local", vector, vector)), 0.4)
        expected = data.expect_long(x.array, vector.astype(np.result_type(x.array, vector)))
        return self.job(
            client,
            "matmul",
            (x.value, vector),
            expected,
            ["long", numbers, *places],
            options,
            need=need,
            services=services,
            holders=stored and list(stored.holders),
            holds_inputs=places == ["local", "local"],
        )

    def long_input(self, rng):
        if rng.random() < 0.5:
            return self.remote(pick(rng, SOURCES), "long")
        array = draw(rng, "integer", data.LONG_SHAPE)
        return Input("local", array, array)


class Shelf:
    """One thread's name for stored data, and what the name must stand for."""

    def __init__(self, traffic, prefix):
        self._traffic, self._prefix, self._generation = traffic, prefix, 0
        #: The input, while the name is known to stand for it; and the last that was released.
        self.stored = self._released = None
        self.numbers = self.field = self.lazy = None
        #: A change failed, so it may take effect at any later time.
        self.in_doubt = False

    @property
    def _name(self):
        return f"{self._prefix}-{self._generation}"

    def _demands(self, *services, **demands):
        holders = self.stored and list(self.stored.value.holders)
        services = [self._traffic.user, *filter(None, services)]
        return Demands(services=services, holders=holders, recovery=0, **demands)

    def store(self, rng, long=False):
        traffic = self._traffic
        numbers = "integer" if long else pick_numbers(rng, ("huge",))
        x = traffic.long_input(rng) if long else traffic.input(rng, numbers, 0.3)
        options = pick(rng, ({}, {"secure": 1}, {"secure": 1, "stragglers": 2}))
        if numbers == "field":
            options["field"] = pick(rng, data.FIELDS)
        if long:
            options["result_bits"] = 80

        def run():
            self.stored, self._released, self.in_doubt = None, None, True
            handle = traffic.client.store(x.value, name=self._name, **options)
            self.lazy = traffic.client.array(handle)
            self.numbers, self.field = numbers, options.get("field")
            self.stored, self.in_doubt = Input("stored", handle, x.array), False
            return handle.shape, None

        need, stragglers = 2 * options.get("secure", 0) + 1, options.get("stragglers")
        demands = self._demands(x.source, need=need, stragglers=stragglers, changes=True)
        tags = ["replace" if self.stored else "store", numbers, x.place]
        return Job(tags, run, x.array.shape, demands, options)

    def release(self):
        options = {"force": True} if self.in_doubt else {}

        def run():
            released, self.stored, self.in_doubt = self.stored, None, True
            self._traffic.client.release(self._name, **options)
            self._released, self.in_doubt = released, False
            self._generation += bool(options)
            return (), None

        return Job(["release"], run, (), self._demands(need=1, changes=True), options)

    def _use_released(self):
        handle, self._released = self._released.value, None

        def run():
            return self._traffic.client.evaluate("2 * x", {"x": handle}), None

        demands = self._demands(need=1)
        demands.holders = list(handle.holders)
        return Job(["use after release"], run, csacodes.NotFound, demands)

    def next(self, rng, long=False):
        if self.in_doubt:
            return self.release()
        if self._released:
            return self._use_released()
        chance = rng.random()
        if not self.stored or chance < (0.4 if long else 0.15):
            return self.store(rng, long)
        if chance > 0.95:
            return self.release()
        if long:
            return self._traffic.long(rng, self)
        lazy = self.numbers != "field" and chance > 0.7
        return (self._traffic.expression if lazy else self._traffic.operation)(rng, self)


def next_job(rng, traffic, shelf, long):
    chance = rng.random()
    if chance < (0.3 if long else 0.15):
        return shelf.next(rng, long)
    if long:
        return traffic.long(rng)
    if chance < 0.91:
        return traffic.operation(rng)
    return traffic.expression(rng) if chance < 0.95 else traffic.statistics(rng)
