"""Every operation of both APIs, on shuffled labels, against pandas' pairing and NumPy's values."""

import contextlib
import inspect
import itertools
import operator
import zlib

import numpy as np
import pandas as pd
import pytest

import csacodes
from csacodes.arrays.dispatch import OFFERED
from csacodes.files import read_table

#: The labels of each axis that a case may name. Those with the same letter must meet.
LABELS = {"r": ["ann", "bo", "cy", "di", "ed"], "c": ["age", "dose", "pay"], "k": ["u", "v"]}
LABELS["C"] = LABELS["c"]
_files = (f"shuffled-{number}" for number in itertools.count())


class Each(list):
    """Operands that are passed as one list."""


#: By NumPy's name, its arguments. Text such as "rc" stands for an operand with those axes.
CALLS = [
    *((name, ["rc", "rc"]) for name in ("add", "subtract", "multiply", "vdot")),
    *((name, ["rc", "c"]) for name in ("add", "divide", "power", "inner", "dot", "matmul")),
    *((name, ["cr", "rk"]) for name in ("dot", "matmul", "linalg.matmul")),
    *((name, ["rc"]) for name in ("negative", "positive", "square", "conjugate", "real", "imag")),
    *((name, ["rc"]) for name in ("zeros_like", "ones_like", "ravel", "copy", "transpose")),
    *((name, ["rc"]) for name in ("matrix_transpose", "squeeze", "atleast_1d", "atleast_2d")),
    *((name, ["rc", 0]) for name in ("sum", "mean", "var", "std", "flip", "expand_dims")),
    *((name, [Each(["rc", "rc"])]) for name in ("stack",)),
    *((name, [Each(["rc", "kc"])]) for name in ("concatenate", "vstack")),
    *((name, [Each(["rc", "rk"])]) for name in ("hstack", "column_stack")),
    *((name, ["r", "r"]) for name in ("cov", "corrcoef", "dot", "subtract")),
    *((name, ["r", "c"]) for name in ("outer", "kron")),
    *((name, ["cc"]) for name in ("trace", "diagonal")),
    ("astype", ["rc", float]),
    ("reshape", ["rc", (3, 5)]),
    ("swapaxes", ["rc", 0, 1]),
    ("moveaxis", ["rc", 0, 1]),
    ("broadcast_to", ["rc", (2, 5, 3)]),
    ("concatenate", [Each(["rc", "rk"]), 1]),
    ("take", ["rc", [4, 0, 2], 0]),
    ("cov", ["rc", "rk", False]),
    ("tensordot", ["rc", "rk", (0, 0)]),
    ("einsum", [b"rc,rk,c->k", "rc", "rk", "c"]),
    ("linalg.det", ["cC"]),
    ("linalg.matrix_power", ["cc", 2]),
    ("linalg.multi_dot", [Each(["kr", "rc", "c"])]),
    ("linalg.lstsq", ["rc", "r"]),
]

#: As the client's methods take them.
PLAIN = [
    (["cr", "rk"], lambda client, a, b: client.matmul(a, b), np.matmul),
    (["rc", "c"], lambda client, a, b: client.matmul(a=a, b=b), np.matmul),
    (["rc", "rc"], lambda client, a, b: client.einsum("i,i->", a, b), lambda a, b: (a * b).sum(1)),
    (
        ["rc", "rc"],
        lambda client, a, b: client.evaluate("a * b - a", {"a": a, "b": b}),
        lambda a, b: a * b - a,
    ),
]


class Operands:
    """Makes frames with shuffled labels, and the arrays that pandas' pairing turns them into."""

    def __init__(self, rng):
        self.rng, self.order = rng, {}

    def make(self, axes, name=""):
        labels = [list(self.rng.permutation(LABELS[letter])) for letter in axes]
        if name == "linalg.matrix_power":  # Which axis is to lead in its square is in doubt.
            labels[1] = labels[0]
        values = self.rng.integers(1, 5, [len(each) for each in labels])
        wanted = [
            self.order.setdefault(letter, own) for letter, own in zip(axes, labels, strict=True)
        ]
        if len(axes) == 1:
            given = pd.Series(values, labels[0])
            return given, given.loc[wanted[0]].to_numpy()
        given = pd.DataFrame(values, *labels)
        return given, given.loc[wanted[0], wanted[1]].to_numpy()


@pytest.fixture
def held(client, cluster, data_folder, tmp_path):
    """Gives a frame as an input of some kind. Only a frame and stored data can be a vector."""
    with contextlib.ExitStack() as stack:

        def hold(frame, kind):
            if kind == "stored":
                handle = client.store(frame, result_bits=100, stragglers=0)
                stack.callback(client.release, handle)
                return handle
            if kind == "frame" or frame.ndim == 1:
                return frame
            path = (tmp_path if kind == "file" else data_folder) / f"{next(_files)}.csv"
            frame.to_csv(path)
            stack.callback(path.unlink)
            if kind == "file":
                return read_table(path)
            return csacodes.Remote(cluster.sources[len(path.stem) % 2].address, path.stem)

        yield hold


def kinds_of(rng):
    """The kinds of a call's operands, and whether the rule may have to refuse them."""
    yield itertools.repeat("frame"), False
    yield itertools.cycle(["file", "frame"]), False
    yield itertools.chain(["frame"], itertools.repeat("remote")), True
    yield itertools.repeat("remote"), True
    yield iter(rng.choice(["frame", "file", "remote", "stored"], 9)), True


def is_about_labels(error):
    return "order" in str(error) or "label" in str(error)


def by_keyword(function, arguments):
    """As many of the arguments by keyword as NumPy allows."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return arguments, {}
    count = len(arguments)
    if count > len(parameters) or any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return arguments, {}
    fixed = sum(each.kind is each.POSITIONAL_ONLY for each in parameters[:count])
    names = [each.name for each in parameters[fixed:count]]
    return arguments[:fixed], dict(zip(names, arguments[fixed:], strict=True))


def test_every_offered_function_has_a_case():
    assert {name for name, _ in CALLS} == set(OFFERED)


@pytest.mark.parametrize(("name", "spec"), CALLS, ids=[f"{n}-{s}" for n, s in CALLS])
def test_a_lazy_function_pairs_as_pandas_does(client, held, name, spec):
    rng = np.random.default_rng(zlib.crc32(repr((name, spec)).encode()))
    function = operator.attrgetter(name)(np)
    for turn, (kinds, may_refuse) in enumerate(kinds_of(rng)):
        operands, lazy, plain = Operands(rng), [], []

        def both(each, operands=operands, kinds=kinds):
            if isinstance(each, Each):
                return tuple(map(list, zip(*map(both, each), strict=True)))
            if not isinstance(each, str):
                return (each.decode(),) * 2 if isinstance(each, bytes) else (each, each)
            frame, array = operands.make(each, name)
            # A divisor and an exponent are the client's own.
            own = name in ("divide", "power") and frame.ndim == 1
            return client.array(held(frame, "frame" if own else next(kinds))), array

        lazy, plain = zip(*map(both, spec), strict=True)
        arguments, keywords = by_keyword(function, lazy) if turn % 2 else (lazy, {})
        expected = function(*plain)
        try:
            result = function(*arguments, **keywords)
            if name == "linalg.lstsq":
                result, expected = result[0], expected[0]
            value = result.compute()
        except csacodes.InvalidInput as error:
            if not (may_refuse and is_about_labels(error)):
                raise
        else:
            assert np.shape(value) == np.shape(expected)
            np.testing.assert_allclose(np.array(value, float), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("spec", "ours", "numpys"), PLAIN)
def test_a_plain_operation_pairs_as_pandas_does(client, held, rng, spec, ours, numpys):
    for kinds, may_refuse in kinds_of(rng):
        operands = Operands(rng)
        frames, arrays = zip(*map(operands.make, spec), strict=True)
        try:
            value = ours(client, *(held(frame, next(kinds)) for frame in frames))
        except csacodes.InvalidInput as error:
            if not (may_refuse and is_about_labels(error)):
                raise
        else:
            assert value.tolist() == numpys(*arrays).tolist()


KEYS = [
    [3, 0, 1],
    slice(None, None, -1),
    ([0, 1, 2, 3, 4], 1),
    ([4, 2], slice(1, None)),
    np.ix_([1, 3, 0], [2, 0]),
    (np.array([True, False, True, True, False]), 0),
    ([0, 1, 2, 3, 4], [0, 2, 1, 1, 0]),
]


@pytest.mark.parametrize("key", KEYS, ids=str)
def test_rows_that_are_chosen_by_position_keep_their_labels(client, held, rng, key):
    for kinds, may_refuse in kinds_of(rng):
        frame, _ = Operands(rng).make("rc")
        rows = np.ravel(np.arange(5)[key[0] if isinstance(key, tuple) else key])
        weights = pd.Series(10 ** np.arange(len(rows)), frame.index[rows])
        expected = weights.to_numpy() @ frame.to_numpy()[key]
        table = client.array(held(frame, next(kinds)))
        try:
            value = (client.array(weights.iloc[::-1]) @ table[key]).compute()
        except csacodes.InvalidInput as error:
            if not (may_refuse and is_about_labels(error)):
                raise
        else:
            assert value.tolist() == expected.tolist()
