"""The worker service: it holds one share of each input and computes one answer."""

from csacodes.worker.faults import FAULTS, Fault
from csacodes.worker.service import WorkerService

__all__ = ["FAULTS", "Fault", "WorkerService"]
