"""The code families. Each is a choice of five numbers and of where its blocks sit."""

from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

from csacodes.errors import InvalidInput


def whole_number(name: str, value: object, least: int = 0) -> int:
    """`value` as an int that the wire can carry, or InvalidInput naming the argument."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) < 2**31
    ):
        raise InvalidInput(f"{name} must be a whole number from {least} to 2^31 - 1, not {value!r}")
    return int(value)


@dataclass(frozen=True, repr=False)
class Code:
    """The base of every family.

    One batch is `groups` (ℓ) groups of `group_size` (Kc) items. In a matrix product, each left
    matrix is cut into m×p blocks and each right matrix into p×n.
    """

    groups: int = 1
    group_size: int = 1
    p: int = 1
    m: int = 1
    n: int = 1
    systematic: bool = False

    #: The names of the family's positional arguments.
    _arguments: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in ("groups", "group_size", "p", "m", "n"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=1))

    def __repr__(self) -> str:
        shown = [f"{name}={getattr(self, name)}" for name in self._arguments]
        return f"{type(self).__name__}({', '.join(shown + ['systematic=True'] * self.systematic)})"

    def threshold(self, degree: int = 2, secure: int = 0, byzantine: int = 0) -> int:
        """R: this many answers decode an operation of `degree` (N), with `byzantine` (B) wrong.

        >>> CSA(groups=2, group_size=2).threshold()
        5
        """
        degree = whole_number("degree", degree, least=1)
        secure, byzantine = whole_number("secure", secure), whole_number("byzantine", byzantine)
        if self.systematic and secure:
            raise InvalidInput(
                "a systematic code sends plain inputs to its first workers, so it cannot be "
                "secure; drop systematic=True or secure"
            )
        if self._partitioned and degree != 2:
            raise InvalidInput(
                f"{self!r} cuts the two matrices of a product into blocks, so it cannot serve "
                f"degree {degree}; use CSA or LCC"
            )
        order, size = self._order, self.group_size
        if secure:
            answer_degree = degree * (order * size + secure - 1)
        else:
            highest = self._left(self.m - 1, self.p - 1) + self._right(0, self.n - 1)
            answer_degree = degree * order * (size - 1) + highest
        return answer_degree + order * size * (self.groups - 1) + 1 + 2 * byzantine

    # The rest is for the package itself. With t = pole - point, block (i, j) of a left matrix is
    # the coefficient of t**_left(i, j), and block (j, h) of a right one that of t**_right(j, h).

    def _left(self, i: int, j: int) -> int:
        return j + self.p * i

    def _right(self, j: int, h: int) -> int:
        return self.p - 1 - j + self.p * self.m * h

    def _product(self, i: int, h: int) -> int:
        """The power of t at which block (i, h) of the product gathers."""
        return self._left(i, 0) + self._right(0, h)

    @property
    def _order(self) -> int:
        """r: the order of each pole, which keeps other items and noise above the wanted powers."""
        return self._product(self.m - 1, self.n - 1) + 1

    @property
    def _batch(self) -> int:
        return self.groups * self.group_size

    @property
    def _partitioned(self) -> bool:
        return self.p * self.m * self.n > 1


class CSA(Code):
    """Cross Subspace Alignment on batches of `groups` (ℓ) × `group_size` (Kc) items.

    It is N-CSA for an operation of degree N, with R = Kc(N+ℓ−1) + N(X−1) + 2B + 1. A `systematic`
    code gives its first ℓ·Kc workers one plain item each.
    """

    _arguments = ("groups", "group_size")

    def __init__(self, groups: int, group_size: int, systematic: bool = False) -> None:
        super().__init__(groups, group_size, systematic=bool(systematic))


class GCSA(Code):
    """Generalized CSA: batches as in CSA, blocks as in EP. R = pmn((ℓ+1)Kc − 1) + p − 1."""

    _arguments = ("groups", "group_size", "p", "m", "n")

    def __init__(self, groups: int, group_size: int, p: int, m: int, n: int) -> None:
        super().__init__(groups, group_size, p, m, n)


class LCC(Code):
    """Lagrange Coded Computing: CSA with one group. R = N(Kc + X − 1) + 2B + 1."""

    _arguments = ("group_size",)

    def __init__(self, group_size: int) -> None:
        super().__init__(group_size=group_size)


class EP(Code):
    """Entangled Polynomial codes: one product, in m×p and p×n blocks. R = pmn + p − 1."""

    _arguments = ("p", "m", "n")

    def __init__(self, p: int, m: int, n: int) -> None:
        super().__init__(p=p, m=m, n=n)


class MatDot(Code):
    """EP that cuts only the inner dimension. R = 2p − 1."""

    _arguments = ("p",)

    def __init__(self, p: int) -> None:
        super().__init__(p=p)


class PolynomialCode(Code):
    """EP that cuts only rows and columns. R = mn; with n = 1 it is the plain MDS code."""

    _arguments = ("m", "n")

    def __init__(self, m: int, n: int) -> None:
        super().__init__(m=m, n=n)


class PolyDot(Code):
    """EP's blocks with a looser alignment, for comparison. R = mn(2p − 1)."""

    _arguments = ("p", "m", "n")

    def __init__(self, p: int, m: int, n: int) -> None:
        super().__init__(p=p, m=m, n=n)

    def _left(self, i: int, j: int) -> int:
        return i + self.m * j

    def _right(self, j: int, h: int) -> int:
        return self.m * (self.p - 1 - j) + self.m * (2 * self.p - 1) * h


FAMILIES: dict[str, type[Code]] = {
    family.__name__: family for family in (CSA, GCSA, LCC, EP, MatDot, PolynomialCode, PolyDot)
}
