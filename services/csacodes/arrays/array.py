"""The public class of lazy arrays, and the ways in which the client reaches into one."""

import dataclasses
import html
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, Unpack

import numpy as np

from csacodes.arrays import dispatch, indexing
from csacodes.arrays.leaves import Held, inputs_of
from csacodes.arrays.methods import NumpyMethods
from csacodes.arrays.refusals import COMPUTE_FIRST, NoSuchAttribute, NotOffered
from csacodes.arrays.remarks import Weight
from csacodes.arrays.schedule import Schedule
from csacodes.arrays.terms import Names, Term, is_number, number_term
from csacodes.errors import InvalidInput
from csacodes.floatmode import standard_mode
from csacodes.jobs.keywords import Keywords, lists_options
from csacodes.numbers import AxisLabels
from csacodes.numbers.convert import is_matrix
from csacodes.ops.steps import Verb

_SHOWN_NAMES = 12


class Runner(NamedTuple):
    """What an array needs of the client that made it. Those of one client are equal."""

    array: Callable[[Any], "Array"]
    compute: Callable[[Sequence["Array"], Keywords], tuple[Any, ...]]


def _operator(name: str) -> Callable[..., "Array"]:
    return lambda self, *others: self._call(name, self, *others)


def _reflected(name: str) -> Callable[["Array", Any], "Array"]:
    return lambda self, other: self._call(name, other, self)


def _refused(what: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: Any) -> NoReturn:
        raise dispatch.not_offered(what)

    return refuse


def _is_matrix(value: Any) -> bool:
    """Whether its own type takes `*` for a matrix product, or that of what it wraps does."""
    if not isinstance(value, Array):
        return is_matrix(value)
    vertex = term_of(value).vertex
    vertex = vertex.inputs[0] if vertex.verb is Verb.TRANSPOSE else vertex
    return isinstance(vertex, Held) and vertex.data.matrix


def _two_meanings(operator: str, of_matrices: str, of_entries: str) -> NotOffered:
    return NotOffered(
        f"for np.matrix and sparse matrices {operator} works on whole matrices, and for arrays "
        f"entry by entry; write {of_matrices} or {of_entries} to say which is meant"
    )


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:_SHOWN_NAMES])
    return shown if len(names) <= _SHOWN_NAMES else f"{shown} and {len(names) - _SHOWN_NAMES} more"


class Array(NumpyMethods):
    """A lazy array: nobody has computed its entries yet, and the client may never see them.

    `Client.array` makes one. NumPy's operators, indexing and functions then give more, with NumPy's
    shapes and dtypes, and move no data. Columns can be picked by name, as in `table["age"]`.
    `compute` gives the value: exact, and rounded once over the whole expression.

    Shapes and labels are checked where an expression is written, and entries when it is computed.
    Whatever is not offered, such as a comparison or `abs`, raises `InvalidInput` at once, with a
    list of what is.

    Examples:
        >>> x = client.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
        >>> beta = np.linalg.lstsq(x, [1.0, 3.0, 5.0])[0]
        >>> beta
        Array(shape=(2,), dtype=float64, owners=[an array of the client's])
        >>> beta.compute(secure=1)
        array([1., 2.])
    """

    # Above that of a DataFrame, so that `frame + array` comes here.
    __pandas_priority__ = 5000

    def __init__(self, runner: Runner, term: Term) -> None:
        self._runner, self._term = runner, term

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis.

        Examples:
            >>> client.array(np.ones((2, 3))).shape
            (2, 3)
        """
        return self._term.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype that NumPy would give.

        Integers that do not fit it are computed as int64, or else as Python integers.

        Examples:
            >>> client.array(np.ones((2, 3))).dtype
            dtype('float64')
        """
        return self._term.dtype

    @property
    def ndim(self) -> int:
        """The number of axes.

        Examples:
            >>> client.array(np.ones((2, 3))).ndim
            2
        """
        return self._term.ndim

    @property
    def size(self) -> int:
        """The number of entries.

        Examples:
            >>> client.array(np.ones((2, 3))).size
            6
        """
        return self._term.vertex.size

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names along the last axis, or None unless it runs over named columns.

        Examples:
            >>> import pandas as pd
            >>> client.array(pd.DataFrame({"age": [30, 40], "dose": [1, 3]})).columns
            ('age', 'dose')
        """
        names = self._term.names[-1] if self.ndim else None
        if names is None or not names.of_columns or names.labels.names is None:
            return None
        return tuple(names.labels.names)

    @property
    def owners(self) -> tuple[str, ...]:
        """The inputs on which it depends, each with who holds it.

        Examples:
            >>> client.array(np.ones((2, 3))).owners
            ("an array of the client's",)
        """
        return tuple(dict.fromkeys(held.data.title for held in inputs_of(self._term.vertex)))

    @lists_options
    def compute(self, **options: Unpack[Keywords]) -> Any:
        """Compute the value: each entry is exact, and rounded once.

        It is `Client.compute` for one array, and is checked in the same way: spare workers confirm
        each job, and there is a warning if none can. What a source works out on its own data alone
        is not checked.

        Args:
            **options: The options of a job, such as `secure`, `byzantine` and `stragglers`.
                They hold for every job of the computation, and `timeout` for all together. `bound`
                is one for all inputs, and `align` goes to `Client.array`.

        Returns:
            The value, as a NumPy array or number.

        Raises:
            InvalidInput: An option is wrong, or an input's shape, dtype or labels have changed.
            NotEnoughWorkers: The guarantees need more workers, or too many were lost.
            DecodingFailed: More answers were wrong than could be corrected.
            Error: Another of its subclasses, such as `Unavailable`, `PermissionDenied` or
                `Timeout`.

        Examples:
            >>> (client.array([1e20, 1.0, -1e20]) / 4).sum().compute(secure=1)  # NumPy gives 0.
            np.float64(0.25)
        """
        return self._runner.compute([self], options)[0]

    @standard_mode
    def explain(self) -> str:
        """Describe how it would be computed, without asking a service or moving data.

        Whether the owners' policies allow it, and whether there are enough workers, is not checked.

        Returns:
            Text that says who does what, what is shared, and what the client learns.

        Examples:
            >>> x = client.array([[1, 2], [3, 4]])
            >>> print((x @ x).explain())
            job 1: workers compute a matmul of degree 2
              an array of the client's: 4 of its entries are shared
              an array of the client's: 4 of its entries are shared
            the client gets int64 of shape (2, 2)
        """
        return Schedule([self._term]).explain()

    def _as_term(self, value: Any) -> Term:
        if is_number(value):
            return number_term(value)
        return self._runner.array(value)._term

    @standard_mode
    def _call(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        result = dispatch.call(name, arguments, keywords, self._as_term)
        if isinstance(result, Term):
            return Array(self._runner, result)
        return tuple(Array(self._runner, each) for each in result)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if (ufunc, method) == (np.add, "reduce"):
            return self._call("sum", *inputs, **{"axis": 0} | keywords)
        name = dispatch.name_of(ufunc)
        if method != "__call__":
            name += f".{method}"
        return self._call(name, *inputs, **keywords)

    def __array_function__(
        self, function: Any, types: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]
    ) -> Any:
        if function in (np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj):
            stand_in = np.broadcast_to(np.zeros((), self.dtype), self.shape)
            named = {k: stand_in if v is self else v for k, v in keywords.items()}
            return function(*(stand_in if a is self else a for a in arguments), **named)
        if function is np.result_type:
            return function(*(a.dtype if isinstance(a, Array) else a for a in arguments))
        return self._call(dispatch.name_of(function), *arguments, **keywords)

    @standard_mode
    def __getitem__(self, key: Any) -> "Array":
        term = self._term
        picked = dispatch.watched("indexing", [term], lambda: indexing.getitem(term, key))
        return Array(self._runner, picked)

    def __len__(self) -> int:
        if not self.ndim:
            raise NotOffered("an array with no axes has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Array"]:
        return (self[place] for place in range(len(self)))

    def _times(self, left: Any, right: Any) -> "Array":
        if (_is_matrix(left) or _is_matrix(right)) and np.ndim(left) and np.ndim(right):
            raise _two_meanings("*", "@", "np.multiply")
        product: Array = self._call("multiply", left, right)
        return product

    def __mul__(self, other: Any) -> "Array":
        return self._times(self, other)

    def __rmul__(self, other: Any) -> "Array":
        return self._times(other, self)

    def __pow__(self, exponent: Any) -> "Array":
        if _is_matrix(self):
            raise _two_meanings("**", "np.linalg.matrix_power", "np.power")
        power: Array = self._call("power", self, exponent)
        return power

    __add__, __radd__ = _operator("add"), _reflected("add")
    __sub__, __rsub__ = _operator("subtract"), _reflected("subtract")
    __truediv__, __rtruediv__ = _operator("divide"), _reflected("divide")
    __matmul__, __rmatmul__ = _operator("matmul"), _reflected("matmul")
    __rpow__ = _reflected("power")
    __neg__, __pos__ = _operator("negative"), _operator("positive")

    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refused("a comparison")
    __floordiv__ = __rfloordiv__ = __mod__ = __rmod__ = __divmod__ = _refused("// or %")
    __and__ = __rand__ = __or__ = __ror__ = __xor__ = __rxor__ = _refused("&, | or ^")
    __invert__ = __lshift__ = __rshift__ = _refused("~, << or >>")
    __abs__, __round__, __contains__ = _refused("abs"), _refused("round"), _refused("`in`")
    __hash__ = object.__hash__

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise NotOffered(
            "a lazy array cannot be changed; build a new one with concatenate or stack"
        )

    def __array__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotOffered(f"a lazy array is never computed unasked; {COMPUTE_FIRST}")

    __bool__ = __int__ = __float__ = __complex__ = __index__ = __array__

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'Array' object has no attribute {name!r}")
        raise NoSuchAttribute(str(dispatch.not_offered(name)))

    def __reduce__(self) -> NoReturn:
        raise InvalidInput(
            f"a lazy array belongs to its client, and is not pickled; {COMPUTE_FIRST}"
        )

    def _facts(self) -> dict[str, str]:
        facts = {"shape": str(self.shape), "dtype": str(self.dtype)}
        if self.columns:
            facts["columns"] = f"[{_listed(list(map(repr, self.columns)))}]"
        return facts | {"owners": f"[{_listed(self.owners)}]"}

    def __repr__(self) -> str:
        return f"Array({', '.join(f'{key}={value}' for key, value in self._facts().items())})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{key}</th><td>{html.escape(value.strip('[]'))}</td></tr>"
            for key, value in self._facts().items()
        )
        return f"<table><caption>csacodes.Array, not computed</caption>{rows}</table>"


def term_of(array: Array) -> Term:
    """The expression that a lazy array stands for."""
    return array._term


def doubts_of(array: Array) -> list[str]:
    """The warnings about a lazy array that say that its rows may be paired wrongly."""
    return [text for weight, text in array._term.remarks if weight is Weight.DOUBT]


def with_columns(array: Array, names: Sequence[str]) -> Array:
    """A table under other names."""
    term, labels = array._term, AxisLabels(names)
    columns = Names(labels, labels, of_columns=True)
    return Array(array._runner, dataclasses.replace(term, names=(term.names[0], columns)))


def runner_of(array: Array) -> Runner:
    """The client that made a lazy array."""
    return array._runner
