"""A job with no network: sources, workers and decoder in one object, and outside oracles."""

import functools

import numpy as np

from csacodes.codes import Scheme, block_shape, decode, join, split
from csacodes.field import get_field, prime_power

PRIME = 4194301


@functools.cache
def galois_field(order):
    """Without the compiler, which takes seconds for each field."""
    import galois

    galois.GF(prime_power(order)[0], compile="python-calculate")
    return galois.GF(order, compile="python-calculate")


def field_of(order):
    is_prime = prime_power(order)[1] == 1
    return get_field(order, 0 if is_prime else int(galois_field(order).irreducible_poly))


def scheme_of(code, workers, order=PRIME, degree=2, secure=0, rng=None):
    """At the first points that are allowed, or at random ones."""
    batch = code.groups * code.group_size
    plain = batch if code.systematic else 0
    coded = rng.choice(order - batch, workers - plain, False) if rng else range(workers - plain)
    points = (*range(plain), *(batch + int(point) for point in coded))
    return Scheme(field_of(order), code, degree, secure, points)


class Oracle:
    """The three methods of a field that the operations use, on Python integers or on galois."""

    def __init__(self, order):
        self.order = order
        self.lift = galois_field(order) if field_of(order).polynomial else None

    def run(self, operation, inputs):
        if self.lift:
            return np.array(operation(self, *map(self.lift, inputs)).tolist())
        return operation(self, *(each.astype(object) for each in inputs)) % self.order

    def add(self, a, b):
        return a + b

    def mul(self, a, b):
        return a * b

    def matmul(self, a, b):
        terms = (a[..., :, j, None] * b[..., None, j, :] for j in range(a.shape[-1]))
        return functools.reduce(self.add, terms)


def product(field, a, b):
    return field.matmul(a, b)


def chain(field, *matrices):
    return functools.reduce(field.matmul, matrices)


class Simulation:
    """`answers[worker]` holds one lane. The noise is seeded."""

    def __init__(self, scheme, inputs, rng, operation=product):
        self.scheme, self.field, self.rng = scheme, scheme.field, rng
        self.inputs, self.operation = inputs, operation
        #: For each input: (groups, workers, entries).
        self.shares = [self._share(i) for i in range(len(inputs))]
        workers = len(scheme.points)
        blocks = [
            share.reshape(*share.shape[:2], -1, *block_shape(scheme.code, i, items.shape[1:]))
            for i, (share, items) in enumerate(zip(self.shares, inputs, strict=True))
        ]
        terms = operation(self.field, *blocks).reshape(scheme.code.groups, workers, -1)
        self.table = self.field.sum(self.field.mul(terms, scheme.weights.T[..., None]), 0)
        self.answers = {worker: self.table[worker, None].copy() for worker in range(workers)}

    def _share(self, position):
        scheme, field = self.scheme, self.field
        rows = split(scheme.code, position, field.from_ints(self.inputs[position]))
        noise = self.rng.integers(field.order, size=(len(rows), scheme.secure, rows.shape[2]))
        shares = field.matmul(
            scheme.encoding(position), np.concatenate([rows, field.from_ints(noise)], 1)
        )
        for worker in range(len(scheme.points)):
            unsent = [group not in scheme.groups_of(worker) for group in range(len(rows))]
            shares[unsent, worker] = 0
        return shares

    @functools.cached_property
    def expected(self):
        return Oracle(self.field.order).run(self.operation, self.inputs)

    def lie(self, worker, errors=None, entry=slice(None)):
        """Add `errors` to an answer; by default, random ones that are not zero."""
        row = self.answers[worker][0]
        if errors is None:
            errors = self.rng.integers(1, self.field.order, size=row[entry].shape)
        row[entry] = self.field.add(row[entry], self.field.from_ints(errors))

    def decode(self, workers=None, byzantine=0, dropped=0):
        """The liars that are named, after a check that the result is exact."""
        chosen = self.answers if workers is None else {w: self.answers[w] for w in workers}
        decoded = decode([self.scheme], chosen, byzantine, dropped)
        result = join(
            self.scheme.code, decoded.rows[0], len(self.expected), self.expected.shape[1:]
        )
        assert self.field.to_ints(result).tolist() == self.expected.tolist()
        return decoded.liars


def products(scheme, rng, count=None, shape=(3, 4, 5)):
    """Random matrix products; by default one batch of them."""
    count = count or scheme.code.groups * scheme.code.group_size
    inputs = [rng.integers(scheme.field.order, size=(count, *shape[i : i + 2])) for i in (0, 1)]
    return Simulation(scheme, inputs, rng)
