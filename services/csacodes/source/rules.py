"""The entries of `--allow-operations`: an operation, who supplies its operands, and their shapes.

einsum:ij,ik->jk where all from clinic|lab/patients and all shape 1,100+,*
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

from csacodes.errors import InvalidInput
from csacodes.ops import OPERATIONS, Einsum, Operation, Polynomial, Shape, parse, variables
from csacodes.source.pooling import Pool

#: The supplier that stands for the source whose policy it is.
SELF = "self"
#: The rule under which a source runs the studies that its owner has approved.
APPROVED = "approved"
_MAX_CHARACTERS = 1 << 15
_FIXED = {name: kind.operand_count for name, kind in OPERATIONS.items() if kind.operand_count}
_NAMES = (*_FIXED, Einsum.name, Polynomial.name)
#: For each kind of pooling rule, whether its owners hold columns apart.
_POOLED = {"pooled": False, "pooled:rows": False, "pooled:columns": True}
_CONDITION = re.compile(r"(?:all|x([0-9]{1,3})) (from|shape) (.+)")


class Supplier(NamedTuple):
    """A source's name and one of its data sets. In a rule, the second is a shell pattern."""

    source: str
    data_set: str


@dataclass(frozen=True)
class Condition:
    #: None for every operand.
    operand: int | None
    #: Who may supply it. Empty in a condition on its shape.
    suppliers: tuple[Supplier, ...] = ()
    #: For each axis, the least and the most length.
    lengths: tuple[tuple[int, float], ...] = ()

    def accepts(self, given: Supplier | None, own_name: str) -> bool:
        """Whether the supplier is one of these.

        `given` is None for what a client or stored data supplies.
        """
        # With "..", a name could match a pattern and yet mean a file outside it.
        if given is None or ".." in given.data_set.split("/"):
            return False
        return any(
            given.source == (own_name if source == SELF else source)
            and fnmatchcase(given.data_set, pattern)
            for source, pattern in self.suppliers
        )

    def fits(self, shape: Shape) -> bool:
        return len(shape) == len(self.lengths) and all(
            least <= length <= most
            for length, (least, most) in zip(shape, self.lengths, strict=True)
        )


@dataclass(frozen=True)
class Rule:
    text: str
    #: The name of an operation, or its signature.
    operation: str
    #: How many operands it has; None if the client chooses the formula.
    operands: int | None
    conditions: tuple[Condition, ...]
    #: The order of the only field in which it may be computed; 0 for any prime field.
    field: int = 0
    #: Set if it allows pooled statistics. Its one condition then lists the owners.
    pool: Pool | None = None

    def has_each_owner_once(self, suppliers: Sequence[Supplier | None], own_name: str) -> bool:
        owners = [Condition(None, (each,)) for each in self.conditions[0].suppliers]
        found = [[owner.accepts(given, own_name) for given in suppliers] for owner in owners]
        return all(sum(line) == 1 for line in (*found, *zip(*found, strict=True)))

    def names(self, operation: Operation) -> bool:
        return self.operation in (operation.name, operation.signature)

    def on_supplier(self, operand: int) -> list[Condition]:
        return [c for c in self.conditions if c.suppliers and c.operand in (None, operand)]

    def on_shape(self, operand: int) -> list[Condition]:
        return [c for c in self.conditions if c.lengths and c.operand in (None, operand)]

    @property
    def suppliers(self) -> set[str]:
        return {each.source for condition in self.conditions for each in condition.suppliers}

    @property
    def weakness(self) -> str | None:
        """How a client can read the data through this rule, if the rule itself shows a way."""
        if self.operands is None:
            return "lets a client choose the formula, and so read the data; give the formula"
        if self.operands > 1 and not all(map(self.on_supplier, range(self.operands))):
            return (
                "lets a client supply a factor, and with an identity matrix the result is the "
                "data; say who supplies each operand, as in 'where all from self'"
            )
        return None


def _operation(text: str) -> tuple[str, int | None]:
    name, colon, detail = (part.strip() for part in text.partition(":"))
    if name not in _NAMES:
        raise InvalidInput(f"the operations are {', '.join((*_NAMES, *_POOLED, APPROVED))}")
    if name in _FIXED:
        if colon:
            raise InvalidInput(f"{name} takes nothing after a colon")
        return name, _FIXED[name]
    if not colon:
        return name, None
    if name == Einsum.name:
        if not detail or re.search(r"[A-Za-z] [A-Za-z]", detail):  # Such as a misspelt `where`.
            raise InvalidInput("give the subscripts after the colon, and conditions after `where`")
        einsum = Einsum(detail)
        return einsum.signature, einsum.subscripts.count(",") + 1
    used = variables(detail)
    numbered = [f"x{number}" for number in range(len(used))]
    if set(used) != set(numbered):
        raise InvalidInput("call the operands x0, x1 and so on, in the order of the job's values")
    return parse(detail, numbered).signature, len(used)


def _suppliers(text: str) -> tuple[Supplier, ...]:
    found = [re.fullmatch(r"([\w.-]+)(?:/(\S+))?", part.strip()) for part in text.split("|")]
    if not all(found):
        raise InvalidInput(
            "after `from` or `owners` come sources, as in 'self|lab' or 'lab/patients'"
        )
    return tuple(Supplier(match[1], match[2] or "*") for match in found if match)


def _length(text: str) -> tuple[int, float]:
    if text == "*":
        return 0, float("inf")
    if not (match := re.fullmatch(r"([0-9]{1,18})(\+?)", text)):
        raise InvalidInput("after `shape` comes a length for each axis, as in '1,100+,*'")
    return int(match[1]), float("inf") if match[2] else int(match[1])


def _condition(text: str, operands: int | None) -> Condition:
    if not (match := _CONDITION.fullmatch(text)):
        raise InvalidInput("a condition is such as 'x0 from self', 'all shape 1,9+,*' or 'field 4'")
    operand = int(match[1]) if match[1] else None
    if operand is not None and operand >= (operands or 0):
        raise InvalidInput(f"the operation has no operand x{operand}; use `all`, or count from x0")
    if match[2] == "from":
        return Condition(operand, suppliers=_suppliers(match[3]))
    return Condition(operand, lengths=tuple(_length(part.strip()) for part in match[3].split(",")))


def _pooling_rule(text: str, kind: str, parts: list[str]) -> Rule:
    given = {name: value for name, _, value in (part.partition(" ") for part in parts)}
    rows = re.fullmatch(r"([1-9][0-9]{0,17})\+", given.get("rows", ""))
    columns = (
        tuple(name.strip() for name in given["columns"].split(",")) if "columns" in given else ()
    )
    if len(given) < len(parts) or given.keys() - {"columns"} != {"owners", "rows"} or not rows:
        raise InvalidInput(
            f"write '{kind} where owners clinic/patients|lab/patients and rows 100+', and perhaps "
            "'and columns age,dose'"
        )
    owners = _suppliers(given["owners"])
    if len(set(owners)) < len(owners) or not all(columns):
        raise InvalidInput("name each owner once, and no empty column")
    pool = Pool(text, _POOLED[kind], len(owners), columns, int(rows[1]))
    return Rule(text, kind, len(owners), (Condition(None, owners),), pool=pool)


def _rule(text: str) -> Rule:
    head, where, tail = text.partition(" where ")
    try:
        if head == APPROVED and where:
            raise InvalidInput("`approved` has no conditions; `csacodes approve` sets them")
        if head == APPROVED:  # A rule with no condition would let the data be stored.
            return Rule(text, APPROVED, 1, (Condition(None),))
        if head in _POOLED:
            return _pooling_rule(text, head, tail.split(" and "))
        operation, operands = _operation(head)
        parts = tail.split(" and ") if where else []
        conditions, field = [], 0
        for part in parts:
            if not field and (match := re.fullmatch(r"field ([1-9][0-9]{0,18})", part)):
                field = int(match[1])
            else:
                conditions.append(_condition(part, operands))
        return Rule(text, operation, operands, tuple(conditions), field)
    except InvalidInput as error:
        raise InvalidInput(f"--allow-operations cannot take {text!r:.200}: {error}") from None


def parse_rules(text: str) -> tuple[Rule, ...]:
    """Signatures hold commas and spaces, so semicolons part the rules. No text means no rule."""
    if len(text) > _MAX_CHARACTERS:
        raise InvalidInput(f"--allow-operations has at most {_MAX_CHARACTERS} characters")
    entries = [" ".join(part.split()) for part in text.split(";")]
    if text.strip() and not any(entries):
        raise InvalidInput("--allow-operations names no operation; name one, or drop the flag")
    return tuple(_rule(entry) for entry in entries if entry)
