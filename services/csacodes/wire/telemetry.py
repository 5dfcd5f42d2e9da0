"""Logs and metrics. Neither holds data, shares or results, but for a fault that a source finds
in its own data set and tells its owner of.
"""

import contextvars
import datetime
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from csacodes.errors import Unavailable
from csacodes.wire.channels import split_address
from csacodes.wire.status import printable

#: The job that the running task serves, for its log lines.
current_job = contextvars.ContextVar("current_job", default="")


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC)
        entry = {
            "time": time.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "job": current_job.get()[:64],
            "message": record.getMessage(),
        }
        if self._as_json:
            return json.dumps(entry)
        job = f"job={entry['job']} " if entry["job"] else ""
        return printable(f"{entry['time']} {entry['level']} {job}{entry['message']}")


def configure_logs(level: str, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("csacodes").setLevel(level.upper())


class Metrics:
    """Plain counters, so that a service with no metrics port never imports prometheus-client."""

    def __init__(self) -> None:
        self._counters: list[tuple[str, str, str, dict[str, float]]] = []
        self._gauges: list[tuple[str, str, Callable[[], float]]] = []
        self._families: list[tuple[str, str, str, Callable[[], Mapping[str, float]]]] = []

    def counter(self, name: str, summary: str, label: str) -> dict[str, float]:
        """The counts by the label's value; add to them."""
        counts: dict[str, float] = defaultdict(float)
        self._counters.append((f"csacodes_{name}", summary, label, counts))
        return counts

    def gauge(self, name: str, summary: str, read: Callable[[], float]) -> None:
        self._gauges.append((f"csacodes_{name}", summary, read))

    def gauges(
        self, name: str, summary: str, label: str, read: Callable[[], Mapping[str, float]]
    ) -> None:
        """`read` gives one gauge for each value of the label."""
        self._families.append((f"csacodes_{name}", summary, label, read))

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        for name, summary, label, counts in self._counters:
            family = CounterMetricFamily(name, summary, labels=[label])
            for value, count in counts.copy().items():
                family.add_metric([value], count)
            yield family
        for name, summary, read in self._gauges:
            yield GaugeMetricFamily(name, summary, read())
        for name, summary, label, read_all in self._families:
            gauges = GaugeMetricFamily(name, summary, labels=[label])
            for value, level in read_all().items():
                gauges.add_metric([value], level)
            yield gauges

    def serve(self, address: str) -> int:
        """Returns the port."""
        import prometheus_client

        prometheus_client.REGISTRY.register(self)
        host, port = split_address(address)
        try:
            return prometheus_client.start_http_server(port, host)[0].server_port
        except OSError as error:
            raise Unavailable(f"cannot serve metrics on {address}: {error.strerror}") from None
