"""The public class."""

import html
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, Protocol

import numpy as np

from csacodes.arrays import dispatch, indexing
from csacodes.arrays.leaves import inputs_of
from csacodes.arrays.refusals import COMPUTE_FIRST, NoSuchAttribute, NotOffered
from csacodes.arrays.schedule import Schedule
from csacodes.arrays.terms import Term, is_number, number_term
from csacodes.errors import InvalidInput

_SHOWN_NAMES = 12


class Runner(Protocol):
    """What an array needs of the client that made it."""

    def array(self, data: Any) -> "Array": ...

    def _compute(self, arrays: Sequence["Array"], keywords: Any) -> tuple[Any, ...]: ...


def _method(name: str) -> Callable[..., "Array"]:
    def method(self: "Array", *arguments: Any, **keywords: Any) -> "Array":
        result: Array = self._call(name, self, *arguments, **keywords)
        return result

    method.__name__, method.__doc__ = name, f"`numpy.{name}` of this array, lazily."
    return method


def _reflected(name: str) -> Callable[["Array", Any], "Array"]:
    return lambda self, other: self._call(name, other, self)


def _refused(what: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: Any) -> NoReturn:
        raise dispatch.not_offered(what)

    return refuse


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:_SHOWN_NAMES])
    return shown if len(names) <= _SHOWN_NAMES else f"{shown} and {len(names) - _SHOWN_NAMES} more"


class Array:
    """An array whose entries nobody has computed yet, and that the client may never see.

    `Client.array` makes one. NumPy's operators, indexing and functions then give more, with NumPy's
    shapes and dtypes, and move no data. `compute` gives the value: exact, and rounded once.

        t = np.concatenate([client.array(Remote(address, "patients")) for address in hospitals])
        beta = np.linalg.lstsq(t[["age", "dose"]], t["outcome"])[0].compute(secure=1)

    What is not offered raises `InvalidInput` at once, with a list of what is.
    """

    # Above that of a DataFrame, so that `frame + array` comes here.
    __pandas_priority__ = 5000

    def __init__(self, client: Runner, term: Term) -> None:
        self._client, self._term = client, term

    @property
    def shape(self) -> tuple[int, ...]:
        return self._term.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """NumPy's. Integers that do not fit it come as int64, or else as Python integers."""
        return self._term.dtype

    @property
    def ndim(self) -> int:
        return self._term.ndim

    @property
    def size(self) -> int:
        return self._term.vertex.size

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names along the last axis, if it runs over named columns."""
        names = self._term.names[-1] if self.ndim else None
        if names is None or not names.of_columns or names.labels.names is None:
            return None
        return tuple(names.labels.names)

    @property
    def owners(self) -> tuple[str, ...]:
        """The inputs on which it depends, each with who holds it."""
        return tuple(dict.fromkeys(held.data.title for held in inputs_of(self._term.vertex)))

    def compute(self, **options: Any) -> Any:
        """The value, as a NumPy array or number. `options` are those of a job, as in `secure=1`."""
        return self._client._compute([self], options)[0]

    def explain(self) -> str:
        """The plan, as text: who does what, what is shared, and what the client learns.

        It asks no service and moves no data.
        """
        return Schedule([self._term]).explain()

    def _as_term(self, value: Any) -> Term:
        if is_number(value):
            return number_term(value)
        return self._client.array(value)._term

    def _call(self, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        result = dispatch.call(name, arguments, keywords, self._as_term)
        if isinstance(result, Term):
            return Array(self._client, result)
        return tuple(Array(self._client, each) for each in result)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        if (ufunc, method) == (np.add, "reduce"):
            return self._call("sum", *inputs, **{"axis": 0} | keywords)
        name = dispatch.name_of(ufunc) + f".{method}" * (method != "__call__")
        return self._call(name, *inputs, **keywords)

    def __array_function__(
        self, function: Any, types: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]
    ) -> Any:
        if function in (np.shape, np.ndim, np.size, np.iscomplexobj, np.isrealobj):
            stand_in = np.broadcast_to(np.zeros((), self.dtype), self.shape)
            return function(stand_in, *arguments[1:], **keywords)
        if function is np.result_type:
            return function(*(a.dtype if isinstance(a, Array) else a for a in arguments))
        return self._call(dispatch.name_of(function), *arguments, **keywords)

    def __getitem__(self, key: Any) -> "Array":
        return Array(self._client, indexing.getitem(self._term, key))

    def __len__(self) -> int:
        if not self.ndim:
            raise NotOffered("an array with no axes has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Array"]:
        return (self[place] for place in range(len(self)))

    __add__, __radd__ = _method("add"), _reflected("add")
    __sub__, __rsub__ = _method("subtract"), _reflected("subtract")
    __mul__, __rmul__ = _method("multiply"), _reflected("multiply")
    __truediv__, __rtruediv__ = _method("divide"), _reflected("divide")
    __matmul__, __rmatmul__ = _method("matmul"), _reflected("matmul")
    __pow__, __rpow__ = _method("power"), _reflected("power")
    __neg__, __pos__ = _method("negative"), _method("positive")
    sum, mean, var, std = _method("sum"), _method("mean"), _method("var"), _method("std")
    dot, trace, diagonal = _method("dot"), _method("trace"), _method("diagonal")
    conj = conjugate = _method("conjugate")
    ravel = flatten = _method("ravel")
    squeeze, swapaxes, take = _method("squeeze"), _method("swapaxes"), _method("take")
    astype, copy = _method("astype"), _method("copy")
    T, mT = property(_method("transpose")), property(_method("matrix_transpose"))
    real, imag = property(_method("real")), property(_method("imag"))

    def reshape(self, *shape: Any, order: str = "C") -> "Array":
        """`numpy.reshape` of this array, lazily. The sizes come in a tuple or one by one."""
        result: Array = self._call("reshape", self, shape[0] if len(shape) == 1 else shape, order)
        return result

    def transpose(self, *axes: Any) -> "Array":
        """`numpy.transpose` of this array, lazily. The axes come in a tuple or one by one."""
        result: Array = self._call("transpose", self, axes[0] if len(axes) == 1 else axes or None)
        return result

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
