"""What a job is, for every role alike: its shapes, its plan and its rounds. No gRPC."""

from csacodes.jobs.bounds import ResultBounds
from csacodes.jobs.layout import Layout, Region, take
from csacodes.jobs.operand import Operand
from csacodes.jobs.plan import Member, Plan, assign_points
from csacodes.jobs.sizing import Footprint, footprint, size_rounds, task_bytes
from csacodes.jobs.stored import Deposit, Stored, decode_label, label_shares

__all__ = [
    "Deposit",
    "Footprint",
    "Layout",
    "Member",
    "Operand",
    "Plan",
    "Region",
    "ResultBounds",
    "Stored",
    "assign_points",
    "decode_label",
    "footprint",
    "label_shares",
    "size_rounds",
    "take",
    "task_bytes",
]
