"""A source's record of who asked for what, and the verdict. It holds nothing of the data."""

import contextlib
import dataclasses
import datetime
import json
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from csacodes.errors import InvalidInput, PermissionDenied, Unavailable

_MAX_TEXT = 2000

log = logging.getLogger("csacodes.audit")


@dataclass
class Request:
    """One call, filled in as far as it has come. docs/policies.md describes each field."""

    client: str
    address: str
    data_set: str = ""
    operation: str = ""
    operand: int | None = None
    work: str = ""
    studies: list[str] = field(default_factory=list)
    coefficients: list[list[float]] = field(default_factory=list)
    suppliers: list[str] = field(default_factory=list)
    job: str = ""
    workers: list[str] = field(default_factory=list)
    secure: int | None = None
    private_result: bool | None = None
    verdict: str = ""
    reason: str = ""


def _short(value: object) -> object:
    if isinstance(value, list):
        return [_short(each) for each in value]
    return value[:_MAX_TEXT] if isinstance(value, str) else value


class AuditLog:
    """Lines of JSON in a file, or without one in the service's log, whatever its level."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        log.setLevel(logging.INFO)
        try:
            self._append("")
        except OSError as error:
            raise InvalidInput(f"--audit-log {str(path)!r}: {error.strerror}") from None

    def _append(self, text: str) -> None:
        """The file is opened each time, so that it can be rotated under a running service."""
        if self._path:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
            with os.fdopen(descriptor, "w", encoding="ascii") as file:
                file.write(text)
        elif text:
            log.info("audit %s", text.rstrip())

    def record(self, request: Request, verdict: str, reason: str = "") -> bool:
        """Returns whether it was written."""
        request.verdict, request.reason = verdict, reason
        entry = {name: _short(value) for name, value in dataclasses.asdict(request).items()}
        time = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
        line = json.dumps({"time": time, "verdict": verdict} | entry)
        try:
            self._append(line + "\n")
        except OSError as error:
            log.error("cannot write --audit-log (%s): %s", error.strerror, line)
            return False
        return True

    def allow(self, request: Request) -> None:
        """Record that a request is allowed, or raise: no share leaves without its line."""
        if not self.record(request, "allowed"):
            raise Unavailable("the source cannot write its audit log; its owner must mend that")

    @contextlib.contextmanager
    def watching(self, request: Request) -> Iterator[None]:
        """Record the request if it ends without having been allowed."""
        verdict, reason = "abandoned", ""
        try:
            yield
        except PermissionDenied as refusal:
            verdict, reason = "refused", str(refusal)
            raise
        except Exception as error:
            verdict, reason = "failed", type(error).__name__  # Its message may tell of the data.
            raise
        finally:
            if not request.verdict:
                self.record(request, verdict, reason)
