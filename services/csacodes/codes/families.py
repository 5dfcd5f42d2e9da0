"""The code families. Each is a choice of five numbers and of where its blocks sit."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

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


def threshold_of(
    groups: Any, size: Any, order: Any, highest: Any, degree: int, secure: int, byzantine: int
) -> Any:
    """R, for the numbers of one code, or for NumPy columns of many.

    `order` is that of each pole, and `highest` the top power in a product of one item's blocks.
    Noise lies above all blocks, so with any noise it alone sets the degree of an answer.
    """
    if secure:
        answer_degree = degree * (order * size + secure - 1)
    else:
        answer_degree = degree * order * (size - 1) + highest
    return answer_degree + order * size * (groups - 1) + 1 + 2 * byzantine


@dataclass(frozen=True, repr=False)
class Code:
    """The base of every code. Pass one of its subclasses as the option `code`.

    A code decides how many answers are needed and what is sent, and never changes the result.
    Making one checks only its own numbers; whether the cluster is large enough shows in a job.

    Attributes:
        groups: ℓ, the number of groups in one code batch.
        group_size: Kc, the number of items in a group, which one share holds in the space of one.
        p: In a matrix product, the number of blocks along the inner dimension.
        m: In a matrix product, the number of blocks along the rows of the left factor.
        n: In a matrix product, the number of blocks along the columns of the right factor.
        systematic: Whether the first workers get plain items.

    Examples:
        >>> code = csacodes.GCSA(groups=2, group_size=3, p=2, m=1, n=1)
        >>> code.batch_size, code.partitioned
        (6, True)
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
        if self.systematic:
            shown.append("systematic=True")
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def batch_size(self) -> int:
        """L = ℓ·Kc, the number of items in one code batch. A job's last one is padded."""
        return self.groups * self.group_size

    @property
    def partitioned(self) -> bool:
        """Whether it cuts matrices into blocks, and so serves only a matrix product."""
        return self.p * self.m * self.n > 1

    def threshold(self, degree: int = 2, secure: int = 0, byzantine: int = 0) -> int:
        """Count the answers that are needed to decode a job.

        Args:
            degree: N, the degree of the operation, which is 2 for a product.
            secure: X, the number of colluding workers that learn nothing.
            byzantine: B, the number of wrong answers that are corrected. Each costs two more.

        Returns:
            The threshold R: any R answers give the result.

        Raises:
            InvalidInput: An argument is no whole number, a systematic code is to be secure, or a
                partitioned code is to serve another degree than 2.

        Examples:
            >>> code = csacodes.CSA(groups=2, group_size=2)
            >>> code.threshold(), code.threshold(degree=3, secure=1, byzantine=1)
            (5, 11)
        """
        degree = whole_number("degree", degree, least=1)
        secure, byzantine = whole_number("secure", secure), whole_number("byzantine", byzantine)
        if self.systematic and secure:
            raise InvalidInput(
                "a systematic code sends plain inputs to its first workers, so it cannot be "
                "secure; drop systematic=True or secure"
            )
        if self.partitioned and degree != 2:
            raise InvalidInput(
                f"{self!r} cuts the two matrices of a product into blocks, so it cannot serve "
                f"degree {degree}; use CSA or LCC"
            )
        highest = self._left(self.m - 1, self.p - 1) + self._right(0, self.n - 1)
        numbers = self.groups, self.group_size, self._order, highest
        return int(threshold_of(*numbers, degree, secure, byzantine))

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


class CSA(Code):
    """Cross Subspace Alignment: the code for a batch with the least download.

    It serves every operation, on code batches of ℓ·Kc items. For degree N it is N-CSA, with the
    threshold R = Kc(N+ℓ−1) + N(X−1) + 2B + 1.

    Args:
        groups: ℓ, the number of groups in one code batch. More take the download cost towards 1.
        group_size: Kc, the number of items in a group. The upload falls as 1/Kc.
        systematic: Give the first ℓ·Kc workers one plain item each, so that there is often
            nothing to decode. Such a code cannot be `secure`.

    Raises:
        InvalidInput: A count is not a whole number of 1 or more.

    Examples:
        >>> code = csacodes.CSA(groups=2, group_size=2)
        >>> code.threshold()
        5
        >>> x = np.arange(4).reshape(4, 1, 1)
        >>> client.matmul(x, x, code=code).ravel()
        array([0, 1, 4, 9])
    """

    _arguments = ("groups", "group_size")

    def __init__(self, groups: int, group_size: int, systematic: bool = False) -> None:
        super().__init__(groups, group_size, systematic=bool(systematic))


class GCSA(Code):
    """Generalized CSA: batches as in `CSA`, and blocks as in `EP`.

    It serves `matmul` only, where a worker is to compute less than one product of a batch. With
    neither `secure` nor `byzantine`, the threshold is R = pmn((ℓ+1)Kc − 1) + p − 1.

    Args:
        groups: ℓ, the number of groups in one code batch. More take the download cost towards 1.
        group_size: Kc, the number of items in a group. The upload falls as 1/Kc.
        p: The number of blocks along the inner dimension.
        m: The number of blocks along the rows of the left factor.
        n: The number of blocks along the columns of the right factor.

    Raises:
        InvalidInput: A count is not a whole number of 1 or more.

    Examples:
        >>> code = csacodes.GCSA(groups=1, group_size=2, p=2, m=1, n=1)
        >>> code.threshold()
        7
        >>> x = np.arange(4).reshape(4, 1, 1)
        >>> client.matmul(x, x, code=code).ravel()
        array([0, 1, 4, 9])
    """

    _arguments = ("groups", "group_size", "p", "m", "n")

    def __init__(self, groups: int, group_size: int, p: int, m: int, n: int) -> None:
        super().__init__(groups, group_size, p, m, n)


class LCC(Code):
    """Lagrange Coded Computing: `CSA` with one group, for a batch with the least upload.

    It serves every operation, and is the code of stored data. For degree N the threshold is
    R = N(Kc + X − 1) + 2B + 1.

    Args:
        group_size: Kc, the number of items in a group. The upload falls as 1/Kc.

    Raises:
        InvalidInput: A count is not a whole number of 1 or more.

    Examples:
        >>> code = csacodes.LCC(group_size=4)
        >>> code.threshold()
        7
        >>> x = np.arange(4).reshape(4, 1, 1)
        >>> client.matmul(x, x, code=code).ravel()
        array([0, 1, 4, 9])
    """

    _arguments = ("group_size",)

    def __init__(self, group_size: int) -> None:
        super().__init__(group_size=group_size)


class EP(Code):
    """An Entangled Polynomial code: one large product, cut into m×p and p×n blocks.

    It serves `matmul` only. With neither `secure` nor `byzantine`, the threshold is
    R = pmn + p − 1.

    Args:
        p: The number of blocks along the inner dimension.
        m: The number of blocks along the rows of the left factor.
        n: The number of blocks along the columns of the right factor.

    Raises:
        InvalidInput: A count is not a whole number of 1 or more.

    Examples:
        >>> code = csacodes.EP(p=2, m=2, n=1)
        >>> code.threshold()
        5
        >>> client.matmul([[1, 2], [3, 4]], [[5, 6], [7, 8]], code=code).tolist()
        [[19, 22], [43, 50]]
    """

    _arguments = ("p", "m", "n")

    def __init__(self, p: int, m: int, n: int) -> None:
        super().__init__(p=p, m=m, n=n)


class MatDot(Code):
    """`EP` that cuts only the inner dimension, for the least upload and the most download.

    It serves `matmul` only. With neither `secure` nor `byzantine`, the threshold is R = 2p − 1.

    Args:
        p: The number of blocks along the inner dimension.

    Raises:
        InvalidInput: A count is not a whole number of 1 or more.

    Examples:
        >>> code = csacodes.MatDot(p=2)
        >>> code.threshold()
        3
        >>> client.matmul([[1, 2], [3, 4]], [[5, 6], [7, 8]], code=code).tolist()
        [[19, 22], [43, 50]]
    """

    _arguments = ("p",)

    def __init__(self, p: int) -> None:
        super().__init__(p=p)


class PolynomialCode(Code):
    """`EP` that cuts only rows and columns, for a download cost of 1.

    It serves `matmul` only, and with n = 1 it is the plain MDS code. With neither `secure` nor
    `byzantine`, the threshold is R = mn.

    Args:
        m: The number of blocks along the rows of the left factor.
        n: The number of blocks along the columns of the right factor.

    Raises:
        InvalidInput: A count is not a whole number of 1 or more.

    Examples:
        >>> code = csacodes.PolynomialCode(m=2, n=2)
        >>> code.threshold()
        4
        >>> client.matmul([[1, 2], [3, 4]], [[5, 6], [7, 8]], code=code).tolist()
        [[19, 22], [43, 50]]
    """

    _arguments = ("m", "n")

    def __init__(self, m: int, n: int) -> None:
        super().__init__(m=m, n=n)


class PolyDot(Code):
    """The blocks of `EP` with a looser alignment, for comparison: `EP` never needs more answers.

    It serves `matmul` only. With neither `secure` nor `byzantine`, the threshold is R = mn(2p − 1).

    Args:
        p: The number of blocks along the inner dimension.
        m: The number of blocks along the rows of the left factor.
        n: The number of blocks along the columns of the right factor.

    Raises:
        InvalidInput: A count is not a whole number of 1 or more.

    Examples:
        >>> code = csacodes.PolyDot(p=2, m=2, n=1)
        >>> code.threshold()
        6
        >>> client.matmul([[1, 2], [3, 4]], [[5, 6], [7, 8]], code=code).tolist()
        [[19, 22], [43, 50]]
    """

    _arguments = ("p", "m", "n")

    def __init__(self, p: int, m: int, n: int) -> None:
        super().__init__(p=p, m=m, n=n)

    def _left(self, i: int, j: int) -> int:
        return i + self.m * j

    def _right(self, j: int, h: int) -> int:
        return self.m * (self.p - 1 - j) + self.m * (2 * self.p - 1) * h


def argument_names(family: type[Code]) -> tuple[str, ...]:
    """The names of the numbers that a family takes, in their order."""
    return family._arguments


FAMILIES: dict[str, type[Code]] = {
    family.__name__: family for family in (CSA, GCSA, LCC, EP, MatDot, PolynomialCode, PolyDot)
}
