"""Which of NumPy's functions are offered, and a call of one turned into a call on terms."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from csacodes.arrays import arithmetic, indexing, products, shaping, statistics
from csacodes.arrays.refusals import USE_A_TABLE, NotOffered
from csacodes.arrays.remarks import watching
from csacodes.arrays.terms import Term
from csacodes.errors import Error

_Function = Callable[..., Any]


def _functions(module: ModuleType, names: str) -> dict[str, _Function]:
    return {name: getattr(module, name.removeprefix("linalg.")) for name in names.split()}


#: By NumPy's name, the function on terms.
OFFERED: dict[str, _Function] = {
    **_functions(arithmetic, "add subtract multiply divide negative positive square power"),
    **_functions(arithmetic, "conjugate real imag astype zeros_like ones_like"),
    **_functions(shaping, "reshape ravel copy transpose swapaxes moveaxis matrix_transpose"),
    **_functions(shaping, "expand_dims squeeze broadcast_to flip atleast_1d atleast_2d"),
    **_functions(shaping, "concatenate stack vstack hstack column_stack"),
    **_functions(indexing, "take"),
    **_functions(products, "trace diagonal dot vdot inner outer kron tensordot matmul einsum"),
    **_functions(products, "linalg.det linalg.matrix_power linalg.multi_dot linalg.matmul"),
    **_functions(statistics, "mean var std cov corrcoef linalg.lstsq"),
    "sum": products.total,
}

#: NumPy's parameters in their order, where a function here lacks some that come before its own.
_POSITIONS = {
    "sum": ("a", "axis", "dtype", "out", "keepdims"),
    "mean": ("a", "axis", "dtype", "out", "keepdims"),
    "var": ("a", "axis", "dtype", "out", "ddof", "keepdims"),
    "std": ("a", "axis", "dtype", "out", "ddof", "keepdims"),
}
_signature = cache(inspect.signature)


def not_offered(name: str) -> NotOffered:
    return NotOffered(
        f"{name} is not offered on lazy arrays, as workers compute only sums and products; "
        f"{USE_A_TABLE}. Offered are + - * / @ **, indexing, and {', '.join(sorted(OFFERED))}"
    )


def call(
    name: str, arguments: Sequence[Any], keywords: Mapping[str, Any], term: Callable[[Any], Term]
) -> Any:
    """NumPy's function of that name. `term` turns each operand, lazy or not, into a term."""
    if name not in OFFERED:
        raise not_offered(f"numpy.{name}")
    function, given = OFFERED[name], dict(keywords)
    if name in _POSITIONS and len(arguments) <= len(_POSITIONS[name]):
        given, arguments = dict(zip(_POSITIONS[name], arguments, strict=False)) | given, ()
    if name == "einsum":
        arguments = products.einsum_arguments(arguments)
        given = {key: given[key] for key in given.keys() - {"optimize", "order", "casting"}}
    if given.get("out") is not None:
        raise NotOffered(
            "a lazy array is never written to or from in place; write a = a + b, or pass out= to "
            "compute()"
        )
    parameters = _signature(function).parameters
    given = {key: value for key, value in given.items() if key in parameters or value is not None}
    cast = None if "dtype" in parameters else given.pop("dtype", None)
    try:
        bound = _signature(function).bind(*arguments, **given)
    except TypeError as error:
        raise NotOffered(f"on lazy arrays, {name} takes {', '.join(parameters)}: {error}") from None
    for key, value in bound.arguments.items():
        kind = parameters[key].annotation
        if kind is Term or (kind == Term | None and value is not None):
            bound.arguments[key] = term(value)
        elif kind == Sequence[Term]:
            bound.arguments[key] = [term(each) for each in value]
    if cast is not None and any(term_.dtype.kind == "b" for term_ in _terms(bound.arguments)):
        raise NotOffered(f"on lazy arrays of booleans, {name} takes no dtype; use astype() first")

    def run() -> Any:
        result = function(*bound.args, **bound.kwargs)
        return result if cast is None else arithmetic.astype(result, cast)

    return watched(name, _terms(bound.arguments), run)


def watched(name: str, operands: Sequence[Term], run: Callable[[], Any]) -> Any:
    """The term or terms that `run` makes of the `operands`, with the remarks on all of them."""
    with watching([each for term in operands for each in term.remarks]) as watch:
        result = run()
    if sum(any(term.names) for term in operands) > 1 and not watch.paired:
        raise Error(f"{name} has not paired its operands by their labels; this is a bug")

    def remarked(term: Term) -> Term:
        return dataclasses.replace(term, remarks=tuple(watch.remarks)) if watch.remarks else term

    return remarked(result) if isinstance(result, Term) else tuple(map(remarked, result))


def _terms(arguments: Mapping[str, Any]) -> list[Term]:
    flat = []
    for value in arguments.values():
        flat += value if isinstance(value, list) else [value]
    return [each for each in flat if isinstance(each, Term)]


def name_of(function: Any) -> str:
    """The name of one of NumPy's functions, as `OFFERED` writes it."""
    if isinstance(function, np.ufunc):
        return function.__name__
    module = str(getattr(function, "__module__", "")).removeprefix("numpy").lstrip(".")
    return f"{module}.{function.__name__}".lstrip(".")
