"""The schema that may lie beside a table: the part of Frictionless Table Schema that bears on it.

A property that is not understood is refused, since a misspelt `missingValues` would otherwise turn
-999 into an age.
"""

import json
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from csacodes.columns import MAX_LEVELS, Kind, folded
from csacodes.errors import InvalidInput
from csacodes.files._messages import ContentError, quote, quote_path

SUFFIX = ".schema.json"
#: What each type holds. The type "any" leaves that to the cells.
KINDS = {
    "string": Kind.TEXT,
    "number": Kind.NUMBER,
    "integer": Kind.INTEGER,
    "year": Kind.INTEGER,
    "boolean": Kind.BOOLEAN,
    "date": Kind.DATE,
    "datetime": Kind.DATE,
}
TYPES = ("any", *KINDS)
BOUNDS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum")

_MAX_BYTES = 1 << 22
_DESCRIPTIVE = {"$schema", "name", "title", "description", "example", "rdfType", "foreignKeys"}
_TRUE, _FALSE = ("true", "True", "TRUE", "1"), ("false", "False", "FALSE", "0")


@dataclass(frozen=True)
class Field:
    """What a schema says of one column.

    Attributes:
        missing: The spellings of a gap besides the empty cell, or None for the usual ones.
        categories: For each value, as text, the name of its level; in the levels' order.
        labelled: Whether some level has another name than its value.
        bounds: Those of `BOUNDS` that are given: numbers, or dates as text.
    """

    name: str
    type: str = "any"
    format: str = ""
    missing: tuple[str, ...] | None = None
    true_values: tuple[str, ...] = _TRUE
    false_values: tuple[str, ...] = _FALSE
    decimal: str | None = None
    categories: Mapping[str, str] | None = None
    labelled: bool = False
    ordered: bool = False
    required: bool = False
    unique: bool = False
    bounds: Mapping[str, float | str] = field(default_factory=dict)
    #: Whether a text keeps to the constraints on its length and its pattern.
    allows_text: Callable[[str], bool] | None = None

    @property
    def can_be_broken(self) -> bool:
        demands = (self.categories, self.required, self.unique, self.bounds, self.allows_text)
        return self.type != "any" or any(demands)


@dataclass(frozen=True)
class Schema:
    fields: Mapping[str, Field] = field(default_factory=dict)
    missing: tuple[str, ...] | None = None
    key: tuple[str, ...] = ()

    def of(self, name: str) -> Field:
        return self.fields.get(name) or Field(name, missing=self.missing)


def schema_path(path: Path, sheet: str | None = None) -> Path:
    """Where the schema of a table is, or else where a new one belongs."""
    if not path.name:
        raise InvalidInput(f"{quote_path(path)} is not the name of a table's file")
    own = f".{sheet}" if sheet and "/" not in sheet and "\0" not in sheet else ""
    stems = [
        f"{each}{part}"
        for whole in (path, path if "\0" in str(path) else Path(os.path.realpath(path)))
        for part in (own, "")
        for each in (whole, whole.with_suffix(""))
    ]
    found = (f"{stem}{SUFFIX}" for stem in stems if os.path.lexists(f"{stem}{SUFFIX}"))
    return Path(next(found, f"{stems[1]}{SUFFIX}"))


def schema_bytes(path: Path, sheet: str | None = None) -> bytes | None:
    """The text of a table's schema, or None if it has none."""
    place = schema_path(path, sheet)
    if not os.path.lexists(place):
        return None
    try:
        if not place.is_file():
            raise OSError(0, "it is not a regular file")
        with place.open("rb") as file:
            return file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InvalidInput(f"the schema of {quote_path(path)}: {error.strerror}") from None


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        raise InvalidInput("an object has one property twice; delete one")
    return found


def parse_schema(data: bytes, table: Path) -> Schema:
    """The schema in `data`. It may name levels, so only the owner is told what is wrong in it."""
    title = f"the schema of {quote_path(table)}"
    try:
        if len(data) > _MAX_BYTES:
            raise InvalidInput(f"it is longer than {_MAX_BYTES} bytes")
        return _schema(json.loads(data, object_pairs_hook=_once_each))
    except InvalidInput as error:
        problem = str(error)
    except json.JSONDecodeError as error:
        problem = f"it is not JSON, at line {error.lineno}, column {error.colno}: {error.msg}"
    except (ValueError, RecursionError, OverflowError):
        problem = "it is not JSON in UTF-8, or has a number or a nesting that is too long"
    raise ContentError(
        f"{title}: {problem}", f"{title} is refused; its owner sees why with `csacodes schema`"
    )


def _object(value: Any, what: str, known: set[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InvalidInput(f"{what} must be an object, in braces")
    for name in sorted(value.keys() - known - _DESCRIPTIVE):
        if ":" not in name and not name.startswith(("x-", "_")):
            raise InvalidInput(
                f"{what} has the property {quote(name)}, which is not understood; delete it, or "
                f"correct it to one of {', '.join(sorted(known))}"
            )
    return value


def _typed(given: dict[str, Any], name: str, kind: type, default: Any, what: str) -> Any:
    if name not in given:
        return default
    if type(given[name]) is not kind:
        words = {str: "text", bool: "true or false", list: "a list", int: "a whole number"}
        raise InvalidInput(f"{name} of {what} must be {words[kind]}")
    return given[name]


def _entries(given: dict[str, Any], name: str, what: str) -> list[tuple[str, str]]:
    """A list of values, each perhaps with a label, as pairs of texts."""
    pairs = []
    for entry in _typed(given, name, list, [], what):
        label = None
        if isinstance(entry, dict):
            parts = _object(entry, f"an entry of {name}", {"value", "label"})
            entry, label = parts.get("value"), _typed(parts, "label", str, None, what)
        if not isinstance(entry, str | int | float):
            raise InvalidInput(f"{name} of {what} must list texts or numbers")
        pairs.append((str(entry), str(entry) if label is None else label))
    return pairs


def _values(given: dict[str, Any], name: str, default: Any, what: str) -> Any:
    return tuple(value for value, _ in _entries(given, name, what)) if name in given else default


def _schema(value: Any) -> Schema:
    known = {"fields", "missingValues", "primaryKey", "fieldsMatch"}
    given = _object(value, "the whole", known)
    missing = _values(given, "missingValues", None, "the whole")
    fields: dict[str, Field] = {}
    for entry in _typed(given, "fields", list, [], "the whole"):
        own = _field(entry, missing)
        if fields.setdefault(own.name, own) is not own:
            raise InvalidInput(f"the field {quote(own.name)} is listed twice")
    key = given.get("primaryKey", [])
    key = [key] if isinstance(key, str) else key
    if not isinstance(key, list) or not all(isinstance(name, str) for name in key):
        raise InvalidInput("primaryKey must be the name of a column, or a list of names")
    return Schema(fields, missing, tuple(key))


def _field(value: Any, missing: tuple[str, ...] | None) -> Field:
    if not isinstance(value, dict) or not isinstance(value.get("name"), str):
        raise InvalidInput('each of the fields must be an object with a "name"')
    what = f"the field {quote(value['name'])}"
    known = {"type", "format", "missingValues", "trueValues", "falseValues", "constraints"}
    known |= {"categories", "categoriesOrdered", "decimalChar", "groupChar", "bareNumber"}
    given = _object(value, what, known)
    kind = _typed(given, "type", str, "any", what)
    if kind not in TYPES:
        raise InvalidInput(f"the type of {what} must be one of {', '.join(TYPES)}")
    if given.get("bareNumber", True) is not True:
        raise InvalidInput(f"{what} must hold bare numbers; delete the signs beside them")
    decimal = {",": ".", ".": ","}.get(_typed(given, "groupChar", str, "", what))
    decimal = _typed(given, "decimalChar", str, decimal, what)
    if decimal not in (None, ".", ","):
        raise InvalidInput(f"decimalChar of {what} must be a point or a comma")
    known = {"required", "unique", "enum", "minLength", "maxLength", "pattern", *BOUNDS}
    limits = _object(given.get("constraints", {}), f"constraints of {what}", known)
    categories = _categories(given, limits, kind, what)
    form = _typed(given, "format", str, "", what)
    return Field(
        name=given["name"],
        type=kind,
        format="" if form in ("default", "any") else form.removeprefix("fmt:"),
        missing=_values(given, "missingValues", missing, what),
        true_values=_values(given, "trueValues", _TRUE, what),
        false_values=_values(given, "falseValues", _FALSE, what),
        decimal=decimal,
        categories=categories,
        labelled=any(value != label for value, label in (categories or {}).items()),
        ordered=_typed(given, "categoriesOrdered", bool, False, what),
        required=_typed(limits, "required", bool, False, what),
        unique=_typed(limits, "unique", bool, False, what),
        bounds={name: _bound(limits[name], kind, what) for name in BOUNDS if name in limits},
        allows_text=_text_check(limits, what),
    )


def _categories(
    given: dict[str, Any], limits: dict[str, Any], kind: str, what: str
) -> dict[str, str] | None:
    if "categories" not in given and "enum" not in limits:
        return None
    if kind in ("boolean", "date", "datetime"):
        raise InvalidInput(f"{what} has categories, so its type must be string or integer")
    if "categories" in given:
        pairs = _entries(given, "categories", what)
    else:
        pairs = _entries(limits, "enum", what)
    if not 1 <= len(pairs) <= MAX_LEVELS:
        raise InvalidInput(f"{what} must have 1 to {MAX_LEVELS} categories")
    for texts in zip(*pairs, strict=True):
        if len(set(map(folded, texts))) < len(pairs):
            raise InvalidInput(
                f"{what} has categories that differ at most in case or spacing; keep one of them"
            )
    if kind in ("number", "integer", "year"):
        try:
            numbers = {float(value) for value, _ in pairs}
        except ValueError:
            numbers = set()
        if len(numbers) < len(pairs) or not all(map(math.isfinite, numbers)):
            raise InvalidInput(f"the categories of {what} must be distinct numbers")
    return dict(pairs)


def _bound(value: Any, kind: str, what: str) -> float | str:
    if kind in ("date", "datetime") and isinstance(value, str):
        return value
    is_number = type(value) in (int, float) and math.isfinite(value)
    if kind in ("any", "number", "integer", "year") and is_number:
        return float(value)
    raise InvalidInput(f"a minimum or a maximum of {what} must be a number, or a date for a date")


def _text_check(limits: dict[str, Any], what: str) -> Callable[[str], bool] | None:
    if not limits.keys() & {"minLength", "maxLength", "pattern"}:
        return None
    least = _typed(limits, "minLength", int, 0, what)
    most = _typed(limits, "maxLength", int, math.inf, what)
    try:
        pattern = re.compile(_typed(limits, "pattern", str, "(?s).*", what))
    except (re.error, Warning):
        raise InvalidInput(f"the pattern of {what} is not a regular expression") from None
    return lambda text: least <= len(text) <= most and pattern.fullmatch(text) is not None
