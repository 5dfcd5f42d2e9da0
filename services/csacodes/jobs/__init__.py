"""What a job is, for every role alike: its shapes, its plan and its rounds. No gRPC."""

from csacodes.jobs.backing import Backing
from csacodes.jobs.bounds import ResultBounds
from csacodes.jobs.guarantees import Guarantees, refuse_plan
from csacodes.jobs.layout import Layout, Region, take
from csacodes.jobs.operand import Operand
from csacodes.jobs.pairing import Axis, Pairing, pairings
from csacodes.jobs.plan import Member, Plan, accepts_worker, assign_points
from csacodes.jobs.sizing import Footprint, footprint, size_rounds, task_bytes
from csacodes.jobs.stored import Manifest, Stored, decode_label, label_shares

__all__ = [
    "Axis",
    "Backing",
    "Footprint",
    "Guarantees",
    "Layout",
    "Manifest",
    "Member",
    "Operand",
    "Pairing",
    "Plan",
    "Region",
    "ResultBounds",
    "Stored",
    "accepts_worker",
    "assign_points",
    "decode_label",
    "footprint",
    "label_shares",
    "pairings",
    "refuse_plan",
    "size_rounds",
    "take",
    "task_bytes",
]
