"""Rules that allow only statistics over the tables of several owners together.

pooled where owners clinic/patients|lab/patients and columns age,dose and rows 100+

The source sees only its own operand. What it is told of the others, the workers confirm.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from csacodes.errors import PermissionDenied
from csacodes.jobs import Plan
from csacodes.jobs.moments import ONES
from csacodes.jobs.work import Work, joint_moments, pooled_sum
from csacodes.names import places_of, short_names
from csacodes.numbers import Labels
from csacodes.ops import Shape
from csacodes.v1 import source_pb2 as pb

#: What a source says of work that no pooling rule of its own has allowed.
ALONE = "alone"
NEEDS_A_STUDY = "An interaction, a filter or a group is more than that, and needs an approved study"
_ONLY_MOMENTS = f"all but sums of columns and of their products, over whole tables. {NEEDS_A_STUDY}"


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


@dataclass(frozen=True)
class Pool:
    #: The rule, for refusals.
    text: str
    #: Whether the owners hold different columns of the same rows, and not different rows.
    side_by_side: bool
    owners: int
    #: Empty for all.
    columns: tuple[str, ...]
    #: The fewest that each owner must have.
    rows: int

    def refuse(self, what: str) -> NoReturn:
        raise PermissionDenied(f"the policy of this source refuses {what}; it allows {self.text!r}")

    def check_kind(self, is_moments: bool) -> None:
        """Refuse other work than this pool has, before the job's operands are blamed for it."""
        if is_moments == self.side_by_side:
            self.refuse(_ONLY_MOMENTS)

    def check_intent(self, from_source: Sequence[bool], secure: int | None) -> None:
        if len(from_source) != self.owners or not all(from_source):
            self.refuse(f"any job but one over exactly its {self.owners} owners' tables")
        if secure == 0:
            self.refuse("secure=0, as each worker would see this owner's own part")

    def check_work(self, work: Work, shape: Shape, labels: Labels) -> str:
        """Returns what every owner of the pool must say of its own work."""
        if self.side_by_side:
            used = work.selected_columns if len(shape) == 2 else None
        else:
            used = (
                None if work.moments is None else tuple(set(work.moments.ravel().tolist()) - {ONES})
            )
        if used is None:
            self.refuse(_ONLY_MOMENTS)
        if shape[0] < self.rows:
            self.refuse(f"a table of fewer than {self.rows} rows")
        header = (labels[-1].names if -1 in labels else None) or []
        if self.columns:
            meant = [places_of(name, header) for name in self.columns]
            for column in used:
                if not 0 <= column < len(header):
                    self.refuse(f"column {column!r:.80}")
                if header[column] not in self.columns and [column] not in meant:
                    self.refuse(f"column {header[column]!r:.80}")
        if self.side_by_side:
            # Each other pairing of the rows would give a new result.
            return _digest(["columns", labels[-2].order_digest.hex() if -2 in labels else ""])
        # Owners who summed different columns in one place could be told apart by subtraction.
        assert work.moments is not None
        header = short_names(header)  # A source of release 0.2.0 knows no others.
        by_name = bool(header) and len(set(header)) == len(header)
        names = {column: f"name {header[column]}" if by_name else str(column) for column in used}
        pairs = [sorted(names.get(column, "") for column in pair) for pair in work.moments.tolist()]
        return _digest(["rows", pairs])

    def check_plan(self, plan: Plan, origins: Sequence[pb.Origin], own: pb.Origin) -> None:
        """Refuse a plan that this pool does not allow.

        `origins` are those of exactly the pool's owners.
        """
        layout = plan.layout
        self.check_intent([not version for version in plan.stored], plan.secure)
        if any(origin.work != own.work for origin in origins):
            self.refuse(
                "a job unless every owner has a rule like it, and all pool the same columns or "
                "pair their rows alike"
            )
        if any(origin.rows < self.rows for origin in origins):
            self.refuse(f"an owner with fewer than {self.rows} rows")
        if self.side_by_side:
            if not plan.private_result:
                self.refuse("products across owners without private_result=True")
            tables = all(len(shape) == 2 and shape[0] == own.rows for shape in layout.shapes)
            allowed = tables and layout.operation == joint_moments(layout.shapes)
        else:
            allowed = layout.operation == pooled_sum(self.owners) and len(set(layout.shapes)) == 1
        if not allowed:
            self.refuse("this way to combine the owners' parts")
