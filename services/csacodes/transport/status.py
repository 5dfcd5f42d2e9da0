"""Errors across the network: each keeps its class and its message."""

import asyncio
import contextlib
import functools
import logging
import re
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Mapping
from typing import Any, TypeAlias, TypeVar

import grpc

from csacodes import errors
from csacodes.tls.identity import Tls, Watch, caller, caller_certificate, require_role
from csacodes.v1 import common_pb2

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"
_T = TypeVar("_T")

_KIND, _MESSAGE, _REASON = "csacodes-error", "csacodes-message-bin", "csacodes-reason"
_MAX_MESSAGE = 1000
_LINGER_SECONDS = 1.0
_CODES: dict[type[errors.Error], grpc.StatusCode] = {
    errors.Error: grpc.StatusCode.INTERNAL,
    errors.InvalidInput: grpc.StatusCode.INVALID_ARGUMENT,
    errors.LimitExceeded: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.NotFound: grpc.StatusCode.NOT_FOUND,
    errors.NotEnoughWorkers: grpc.StatusCode.FAILED_PRECONDITION,
    errors.DecodingFailed: grpc.StatusCode.DATA_LOSS,
    errors.PermissionDenied: grpc.StatusCode.PERMISSION_DENIED,
    errors.Unavailable: grpc.StatusCode.UNAVAILABLE,
    errors.Busy: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.Timeout: grpc.StatusCode.DEADLINE_EXCEEDED,
    errors.Cancelled: grpc.StatusCode.CANCELLED,
}
#: What the words in the details of a failed connection mean. The first that fits is the cause.
_CAUSES = (
    (
        r"Connection refused|Errno (?:111|61)\]|WinError 1225|\b10061\b",
        "nothing listens on that port; check the address, and that the service runs",
    ),
    (
        r"WRONG_VERSION_NUMBER|RECORD_LAYER_FAILURE",
        "it does not speak TLS, and this side does; start it with --tls, or connect without",
    ),
    (
        r"CERTIFICATE_VERIFY_FAILED",
        "another authority signed its TLS certificate; give both sides folders from one "
        "`csacodes certs`",
    ),
    (r"its certificate is not for", "another service answers there with TLS; check the address"),
    (
        r"failed to connect.*(?:Socket closed|Connection reset)",
        "it hung up at once, as it does if it wants TLS and this side has no certificate that it "
        "accepts; pass tls= or --tls, or check the proxy or tunnel on the way",
    ),
    (
        r"ping.timeout",
        "it fell silent; check whether it is frozen, and whether the network to it is cut",
    ),
    (
        r"DNS resolution failed|errors resolving|Errno (?:-[235]|8|11001)\]",
        "its name is unknown; check the address",
    ),
)
_KINDS = {kind.__name__: kind for kind in _CODES}
#: Each reason, with the words that show it in the messages of releases that send no reasons.
_REASONS: dict[type[errors.Error], str] = {
    errors.NoRoom: "one item of this job needs",
    errors.UnknownOperation: "must be matmul, einsum, det or a polynomial",
    errors.ParserRace: "internal error (SystemError)",
}

log = logging.getLogger(__name__)


def printable(text: str, most: int = _MAX_MESSAGE) -> str:
    """A peer's text on one bounded line, with no terminal escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:most])


def from_failure(failure: common_pb2.Failure) -> errors.Error:
    kind = _KINDS.get(failure.kind, errors.Error)
    for reason, words in _REASONS.items():
        given = failure.reason == reason.__name__ if failure.reason else words in failure.message
        if given and kind in reason.__bases__:
            return reason(printable(failure.message))
    return kind(printable(failure.message))


def from_rpc_error(error: grpc.aio.AioRpcError, peer: str) -> errors.Error:
    """Our error for one of gRPC's.

    `peer` says who was called, as in "the user service at host:port".
    """
    found: dict[str, Any] = dict(
        [*(error.initial_metadata() or ()), *(error.trailing_metadata() or ())]
    )
    details = error.details() or ""
    if _KIND in found:
        message = found[_MESSAGE].decode(errors="replace") if _MESSAGE in found else details
        reason = found.get(_REASON, "")
        return from_failure(common_pb2.Failure(kind=found[_KIND], message=message, reason=reason))
    if error.code() == grpc.StatusCode.UNIMPLEMENTED:
        return errors.InvalidInput(f"{peer} is another kind of service; check the address")
    if error.code() == grpc.StatusCode.RESOURCE_EXHAUSTED:
        return errors.LimitExceeded(f"a message to or from {peer} is too large")
    return unreachable(peer, details)


def unreachable(peer: str, details: str) -> errors.Unavailable:
    """The error for a peer that cannot be reached.

    `details` are those of gRPC, of the system or of Python's `ssl`.
    """
    causes = (cause for signs, cause in _CAUSES if re.search(signs, details))
    cause = next(causes, "check that it runs, is not frozen or cut off, and agrees on TLS")
    return errors.Unavailable(
        f"{peer} cannot be reached or went away: {cause} ({printable(details, 200)})"
    )


def shortfall(need: str, failures: Mapping[str, errors.Error]) -> errors.Error:
    """The error when too many workers, by id, have failed: their own if they refused alike."""
    kind, count = Counter(map(type, failures.values())).most_common(1)[0]
    first = next(name for name, error in failures.items() if type(error) is kind)
    refusals = (errors.InvalidInput, errors.LimitExceeded, errors.PermissionDenied, errors.Busy)
    if (kind in refusals or kind is errors.UnknownOperation) and 2 * count > len(failures):
        return kind(f"{failures[first]} (worker {first})")
    names = ", ".join([*failures][:8])
    if len(failures) > 8:
        names += ", ..."
    return errors.NotEnoughWorkers(
        f"{need}, and {len(failures)} failed ({names}); allow for more stragglers, or mend the "
        f"workers. For {first}: {failures[first]}"
    )


@contextlib.contextmanager
def translated(peer: str) -> Iterator[None]:
    """Turn each RpcError that leaves the block into one of our errors."""
    try:
        yield
    except grpc.aio.AioRpcError as error:
        raise from_rpc_error(error, peer) from None


def _public(error: Exception) -> common_pb2.Failure:
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    if isinstance(error, MemoryError):
        error = errors.Busy("the service ran out of memory; lower its --memory to what it has")
    if not isinstance(error, errors.Error):
        # An unforeseen message might quote data, so only its class and place are logged.
        trace = error.__traceback__
        while trace and trace.tb_next:
            trace = trace.tb_next
        place = f"{trace.tb_frame.f_code.co_filename}:{trace.tb_lineno}" if trace else "?"
        log.error("internal error: %s at %s", type(error).__name__, place)
        error = errors.Error(f"internal error ({type(error).__name__}); see the service's log")
    return as_failure(error, getattr(error, "redacted", str(error)))


def as_failure(error: errors.Error, message: str) -> common_pb2.Failure:
    kind = next(kind for kind in type(error).__mro__ if kind in _CODES)
    reason = type(error) if type(error) in _REASONS else kind
    return common_pb2.Failure(
        kind=kind.__name__, message=message[:_MAX_MESSAGE], reason=reason.__name__
    )


class Guarded:
    """An object whose methods are decorated with `rpc`."""

    #: Set by the server, before the first call.
    tls: Tls | None = None

    def refused(self, name: str, error: errors.Error) -> None:
        """Hears of each call that is refused or ended for the role or certificate of `name`."""


@contextlib.asynccontextmanager
async def _admitted(
    service: Guarded, context: Context, roles: tuple[str, ...]
) -> AsyncIterator[None]:
    """Refuses a caller with the wrong role or a bad certificate, and ends one that is revoked."""
    if not service.tls:
        require_role(context, roles)
        yield
        return
    name = ""
    try:
        name = caller(context).name
        certificate = caller_certificate(context)
        service.tls.check(certificate)
        require_role(context, roles)
    except errors.PermissionDenied as error:
        service.refused(name, error)
        raise
    # For callers that have no list, as those of release 0.1.0.
    service.tls.check(service.tls.pair().certificate)
    try:
        async with asyncio.timeout(None) as scope:
            watch = Watch(service.tls, certificate, lambda: scope.reschedule(0))
            watch.start()
            try:
                yield
            finally:
                watch.stop()
    except TimeoutError:
        if not scope.expired() or not (revoked := service.tls.revocation(certificate)):
            raise
        service.refused(name, revoked)
        raise revoked from None


def rpc(
    *roles: str, response: Callable[..., Any] | None = None
) -> Callable[[Callable[[Any, Any, Context], Awaitable[_T]]], Any]:
    """Make a coroutine a handler that only `roles` may call, and whose errors become a status.

    grpc.aio reports INTERNAL in place of the status when a call ends while the caller writes
    (grpc/grpc#36066). So the error also goes ahead of the status: in a last `response` on a
    two-way call, and otherwise in the initial metadata.
    """

    def decorate(
        method: Callable[[Any, Any, Context], Awaitable[_T]],
    ) -> Callable[[Any, Any, Context], Coroutine[Any, Any, _T]]:
        @functools.wraps(method)
        async def handler(self: Guarded, request: Any, context: Context) -> _T:
            try:
                async with _admitted(self, context, roles):
                    if isinstance(request, errors.Error):
                        raise request
                    return await method(self, request, context)
            except Exception as error:
                failure = _public(error)
            log.debug("%s refused: %s", method.__name__, failure.kind)
            kind = ((_KIND, failure.kind), (_REASON, failure.reason))
            with contextlib.suppress(Exception):
                if response:
                    await context.write(response(failure=failure))
                    await asyncio.sleep(_LINGER_SECONDS)
                else:
                    await context.send_initial_metadata(
                        (*kind, (_MESSAGE, failure.message.encode()))
                    )
            await context.abort(_CODES[_KINDS[failure.kind]], failure.message, kind)

        return handler

    return decorate
