"""Logs and metrics. Neither holds data, shares or results, but for a fault that a source finds
in its own data set and tells its owner of.
"""

import bisect
import contextvars
import datetime
import itertools
import json
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from csacodes.errors import Unavailable
from csacodes.transport.channels import split_address
from csacodes.transport.status import printable

#: The job that the running task serves, for its log lines.
current_job = contextvars.ContextVar("current_job", default="")

_BUCKET_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000, 10000, math.inf)
_ReadByLabel = Callable[[], Mapping[str, float]]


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


class Histogram:
    """Durations, counted in buckets, by the value of one label."""

    def __init__(self) -> None:
        self._counts: dict[str, list[int]] = defaultdict(lambda: [0] * len(_BUCKET_SECONDS))
        self._sums: dict[str, float] = defaultdict(float)

    def observe(self, value: str, seconds: float) -> None:
        self._sums[value] += seconds
        self._counts[value][bisect.bisect_left(_BUCKET_SECONDS, seconds)] += 1

    def series(self) -> Iterator[tuple[str, list[tuple[str, int]], float]]:
        """For each value of the label: the count up to each bound, and the sum of the seconds."""
        bounds = [*(str(float(bound)) for bound in _BUCKET_SECONDS[:-1]), "+Inf"]
        for value, counts in self._counts.copy().items():
            buckets = list(zip(bounds, itertools.accumulate(counts), strict=True))
            yield value, buckets, self._sums[value]


class Metrics:
    """Plain counters, so that a service with no metrics port never imports prometheus-client.

    They are read on another thread, so a `read` function copies a collection before it loops.
    """

    def __init__(self) -> None:
        self._counters: list[tuple[str, str, str, _ReadByLabel]] = []
        self._gauges: list[tuple[str, str, Callable[[], float]]] = []
        self._families: list[tuple[str, str, str, _ReadByLabel]] = []
        self._histograms: list[tuple[str, str, str, Histogram]] = []

    def counter(self, name: str, summary: str, label: str) -> dict[str, float]:
        """The counts by the label's value; add to them."""
        counts: dict[str, float] = defaultdict(float)
        self.counters(name, summary, label, lambda: dict(counts))
        return counts

    def counters(self, name: str, summary: str, label: str, read: _ReadByLabel) -> None:
        """`read` gives one count for each value of the label."""
        self._counters.append((f"csacodes_{name}", summary, label, read))

    def gauge(self, name: str, summary: str, read: Callable[[], float]) -> None:
        self._gauges.append((f"csacodes_{name}", summary, read))

    def gauges(self, name: str, summary: str, label: str, read: _ReadByLabel) -> None:
        """Add a family of gauges. `read` gives one gauge for each value of the label."""
        self._families.append((f"csacodes_{name}", summary, label, read))

    def histogram(self, name: str, summary: str, label: str) -> Histogram:
        histogram = Histogram()
        self._histograms.append((f"csacodes_{name}", summary, label, histogram))
        return histogram

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import (
            CounterMetricFamily,
            GaugeMetricFamily,
            HistogramMetricFamily,
        )

        for name, summary, label, read_all in self._counters:
            counters = CounterMetricFamily(name, summary, labels=[label])
            for value, count in read_all().items():
                counters.add_metric([value], count)
            yield counters
        for name, summary, read in self._gauges:
            yield GaugeMetricFamily(name, summary, read())
        for name, summary, label, read_all in self._families:
            gauges = GaugeMetricFamily(name, summary, labels=[label])
            for value, level in read_all().items():
                gauges.add_metric([value], level)
            yield gauges
        for name, summary, label, histogram in self._histograms:
            histograms = HistogramMetricFamily(name, summary, labels=[label])
            for value, buckets, seconds in histogram.series():
                histograms.add_metric([value], buckets, seconds)
            yield histograms

    def serve(self, address: str) -> int:
        """Returns the port."""
        import prometheus_client

        prometheus_client.REGISTRY.register(self)
        host, port = split_address(address)
        try:
            return prometheus_client.start_http_server(port, host)[0].server_port
        except OSError as error:
            raise Unavailable(f"cannot serve metrics on {address}: {error.strerror}") from None
