"""What the user service exports to Prometheus. docs/operations.md explains each metric."""

from collections.abc import Callable, Mapping

from csacodes.transport.tasks import Budget
from csacodes.transport.telemetry import Metrics
from csacodes.user.planning import BUDGET_PARTS
from csacodes.user.registry import Record, Registry
from csacodes.user.slots import Slots
from csacodes.user.storage.upkeep import Upkeep


class JobMetrics:
    """Those that the service adds to as jobs end."""

    def __init__(self, metrics: Metrics) -> None:
        self.outcomes = metrics.counter("jobs", "Jobs by how they ended.", "outcome")
        self.phase_seconds = metrics.counter("phase_seconds", "Time spent in each phase.", "phase")
        self.phase_bytes = metrics.counter("phase_bytes", "Bytes of symbols moved.", "phase")
        self.job_seconds = metrics.histogram(
            "job_seconds", "The time of a job, with its wait.", "outcome"
        )
        self.wait_seconds = metrics.histogram(
            "job_wait_seconds", "The time until a job's first round opened.", "outcome"
        )


def export_load(metrics: Metrics, slots: Slots, budget: Budget, upkeep: Upkeep) -> None:
    metrics.gauge("jobs_running", "Jobs under way.", lambda: slots.running)
    metrics.gauge("jobs_queued", "Jobs waiting for their turn.", lambda: slots.waiting)
    metrics.gauge(
        "memory_load",
        "The part of the scarcest memory that open rounds hold.",
        lambda: budget.held / BUDGET_PARTS,
    )
    metrics.gauges(
        "stored_spare_holders",
        "How many more holders each stored data set can lose.",
        "name",
        lambda: upkeep.spare,
    )


def export_workers(metrics: Metrics, registry: Registry) -> None:
    """Labels come from the registry, so a worker's go when its record does."""

    def by_worker(read: Callable[[Record], float]) -> Callable[[], Mapping[str, float]]:
        return lambda: {id: read(record) for id, record in dict(registry.records).items()}

    counters: list[tuple[str, str, Callable[[Record], float]]] = [
        ("stragglers", "Jobs that did without a worker.", lambda record: record.late),
        ("unneeded", "Jobs that had no need of it.", lambda record: record.pace.unneeded_jobs),
        ("slow", "Jobs for which it was too slow.", lambda record: record.pace.slow_jobs),
        ("missing", "Jobs for which it was down or failed.", lambda record: record.missing),
        ("lies", "Jobs in which a worker was caught lying.", lambda record: record.lies),
    ]
    for name, summary, read in counters:
        metrics.counters(name, summary, "worker", by_worker(read))
    metrics.gauges(
        "worker_slow",
        "1 if a worker was slow when last seen at work.",
        "worker",
        by_worker(lambda record: record.pace.is_slow),
    )
    metrics.gauges(
        "worker_up",
        "1 if a listed worker answers.",
        "worker",
        lambda: {worker.id: worker.up for worker in registry.workers()},
    )
    metrics.gauge(
        "workers_up", "Workers that answer.", lambda: sum(each.up for each in registry.workers())
    )
