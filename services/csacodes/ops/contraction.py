"""The order in which an einsum's operands are contracted, two at a time, and what it costs."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod
from typing import TypeAlias

Sizes: TypeAlias = Mapping[str, int]

#: Roughly how many multiply-adds on BLAS take as long as one element-wise field operation.
_STEP_COST = 50


@dataclass(frozen=True)
class Pair:
    """Two terms leave the list, and their product joins it at the end.

    With its indices in four groups, it is the matrix product
    [stacked, rows, summed] @ [stacked, summed, columns].
    """

    left: int
    right: int
    stacked: str
    rows: str
    summed: str
    columns: str

    @property
    def result(self) -> str:
        return self.stacked + self.rows + self.columns


@dataclass(frozen=True)
class Contraction:
    """A way to compute an einsum. The costs are those of `Analysis`."""

    #: Each operand's indices once its diagonals are taken and its private indices summed.
    terms: tuple[str, ...]
    pairs: tuple[Pair, ...]
    products: int
    steps: int
    scratch: int


def volume(indices: Iterable[str], sizes: Sizes) -> int:
    """The number of entries of an array with these indices."""
    return prod(sizes[index] for index in indices)


def distinct(indices: str) -> str:
    """Each index once, in order of first use."""
    return "".join(dict.fromkeys(indices))


def plan(inputs: Sequence[str], output: str, sizes: Sizes) -> Contraction:
    """The cheaper of two greedy orders: least work first, or most entries removed first."""

    def work(pair: Pair) -> int:
        return volume(pair.result + pair.summed, sizes)

    def growth(pair: Pair) -> int:
        shared = pair.stacked + pair.summed
        removed = volume(shared + pair.rows, sizes) + volume(shared + pair.columns, sizes)
        return volume(pair.result, sizes) - removed

    def outer(pair: Pair) -> bool:
        return not (pair.stacked or pair.summed) and bool(pair.rows and pair.columns)

    uses = _uses(inputs, output)
    terms = tuple("".join(i for i in distinct(term) if uses[i] > 1) for term in inputs)
    orders = (
        _greedy(terms, output, lambda pair: (outer(pair), work(pair), growth(pair))),
        _greedy(terms, output, lambda pair: (outer(pair), growth(pair), work(pair))),
    )
    return min(
        (_costed(inputs, terms, pairs, sizes) for pairs in orders),
        key=lambda way: (way.products + _STEP_COST * way.steps, way.scratch),
    )


def _uses(terms: Sequence[str], output: str) -> Counter[str]:
    return Counter(index for term in (*terms, output) for index in set(term))


def _pair(terms: Sequence[str], left: int, right: int, uses: Counter[str]) -> Pair:
    a, b = terms[left], terms[right]
    return Pair(
        left,
        right,
        stacked="".join(i for i in a if i in b and uses[i] > 2),
        rows="".join(i for i in a if i not in b),
        summed="".join(i for i in a if i in b and uses[i] == 2),
        columns="".join(i for i in b if i not in a),
    )


def _greedy(
    start: Sequence[str], output: str, key: Callable[[Pair], tuple[int, ...]]
) -> tuple[Pair, ...]:
    terms = list(start)
    pairs = []
    while len(terms) > 1:
        uses = _uses(terms, output)
        choices = (_pair(terms, *both, uses) for both in combinations(range(len(terms)), 2))
        best = min(choices, key=key)
        del terms[best.right], terms[best.left]
        terms.append(best.result)
        pairs.append(best)
    return tuple(pairs)


def _costed(
    inputs: Sequence[str], terms: tuple[str, ...], pairs: tuple[Pair, ...], sizes: Sizes
) -> Contraction:
    products = steps = 0
    # For each live term: its indices as they lie in memory, and the entries that it owns.
    live: list[tuple[str, int]] = []
    for given, term in zip(inputs, terms, strict=True):
        if term == distinct(given):
            live.append((given, 0))
        else:
            steps += volume(distinct(given), sizes)
            live.append((term, volume(term, sizes)))
    scratch = sum(owned for _, owned in live)
    for pair in pairs:
        size = volume(pair.result, sizes)
        if pair.summed:
            products += size * volume(pair.summed, sizes)
        else:
            steps += size
        wanted = {
            pair.left: (pair.rows, pair.summed),
            pair.right: (pair.summed, pair.columns),
        }
        # A stack of matrices is a view, also if they are transposed.
        copies = sum(
            volume(pair.stacked + a + b, sizes)
            for at, (a, b) in wanted.items()
            if live[at][0] not in (pair.stacked + a + b, pair.stacked + b + a)
        )
        scratch = max(scratch, sum(owned for _, owned in live) + copies + size)
        del live[pair.right], live[pair.left]
        live.append((pair.result, size))
    scratch = max(scratch, volume(distinct(live[0][0]), sizes))
    return Contraction(terms, pairs, products, steps, scratch)
