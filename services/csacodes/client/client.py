"""The client."""

import asyncio
import atexit
import copy
import os
import threading
import weakref
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Self, TypeVar, Unpack

from csacodes.arrays.array import Array
from csacodes.arrays.terms import input_term
from csacodes.client.computing import Computation
from csacodes.client.describing import Inputs
from csacodes.client.execution import Execution
from csacodes.client.inputs import Handle, Input, as_input
from csacodes.client.job import Job, outcome, warn
from csacodes.client.loop import Loop
from csacodes.client.options import Bound, Keywords, Options
from csacodes.client.session import Session
from csacodes.client.storing import Storing, handle_of
from csacodes.codes import Code
from csacodes.errors import Error, InvalidInput, Timeout
from csacodes.field import kernel
from csacodes.ops import Det, Einsum, Matmul, Operation, parse, variables
from csacodes.wire.channels import Channels
from csacodes.wire.heap import reuse_blocks
from csacodes.wire.status import printable
from csacodes.wire.tasks import deadline
from csacodes.wire.tls import Tls

_T = TypeVar("_T")


def operation_of(name: str, arguments: Sequence[Any]) -> tuple[Operation, list[Input]]:
    match name, arguments:
        case "matmul", (a, b):
            return Matmul(), [as_input("a", a), as_input("b", b)]
        case "det", (a,):
            return Det(), [as_input("a", a)]
        case "einsum", (str() as subscripts, *operands):
            return Einsum(subscripts), [as_input(f"operand {i}", x) for i, x in enumerate(operands)]
        case "evaluate", (str() as expression, Mapping() as values):
            used = variables(expression)
            parse(expression, [key for key in values if isinstance(key, str)])  # Names the unknown.
            names = [key for key in values if key in used]
            return parse(expression, names), [as_input(key, values[key]) for key in names]
    raise InvalidInput(
        "the operations are matmul(a, b), einsum(subscripts, *operands), det(a) and "
        f"evaluate(expression, mapping); got {name!r:.40} with {len(arguments)} arguments"
    )


def _name(data: Handle | str) -> str:
    name = data.name if isinstance(data, Handle) else data
    if not isinstance(name, str) or not name or not name.isprintable():
        raise InvalidInput(f"expected a handle or the name of stored data, not {data!r:.80}")
    return name


def _hang_up(loop: Loop, channels: Channels) -> None:
    """It may run on any thread, so it waits for nothing and leaves the loop running."""
    if Loop.usable() and loop.running:
        loop.submit(channels.close())


class Client:
    """Runs jobs through the user service at `address`. One client may serve many threads.

    Arrays are encoded in this process, and only their shares leave it. With `source`, the address
    of a source service that the caller trusts with them, they are sent there to be encoded. `tls`
    is a client's folder from `csacodes certs`.

    Operands are arrays, `Remote` data sets or handles from `store`. They must not change while a
    job runs.
    """

    def __init__(
        self, address: str, *, source: str | None = None, tls: str | os.PathLike[str] | None = None
    ) -> None:
        if warning := kernel().warning:
            warn([warning], depth=1)
        reuse_blocks()
        credentials = None if tls is None else Tls.load(Path(tls), "client")
        self._session = Session(Channels(credentials), address, source)
        self._settings = (address, source, None if tls is None else Path(tls).absolute())
        self._why_closed: Error = InvalidInput("the client is closed; make a new one")
        self._tasks: set[asyncio.Task[Any]] = set()
        self._lock = threading.Lock()
        self._inputs = Inputs(self._session)
        self._loop: Loop | None = Loop.acquire()
        atexit.register(self.close)

    def __getstate__(self) -> tuple[str, str | None, Path | None]:
        """A copy connects by itself. It gets the name of the `tls` folder, and no key."""
        return self._settings

    def __setstate__(self, state: tuple[str, str | None, Path | None]) -> None:
        address, source, tls = self._settings = state
        try:
            Client.__init__(self, address, source=source, tls=tls)
        except Error as error:
            # It waits for the first call: a pool hangs on a task that cannot be unpickled.
            self._session = Session(Channels(None), address, source)
            self._inputs = Inputs(self._session)
            self._lock, self._loop, self._why_closed = threading.Lock(), None, error
            return
        # Every task of a pool gets a copy, and nobody closes those.
        atexit.unregister(self.close)
        assert self._loop
        weakref.finalize(self, _hang_up, self._loop, self._session.channels)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Cancel any running jobs and disconnect. Stored data stays on the workers."""

        async def stop() -> None:
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await self._session.channels.close()

        if not Loop.usable():
            return  # The connections are the parent's.
        with self._lock:
            loop, self._loop = self._loop, None
        if loop:
            atexit.unregister(self.close)
            loop.submit(stop()).result()
            loop.release()

    def _start(self, work: Callable[[], Awaitable[_T]], timeout: float | None = None) -> Future[_T]:
        async def run() -> _T:
            task = asyncio.current_task()
            assert task
            self._tasks.add(task)
            try:
                async with asyncio.timeout(timeout) as limit:
                    deadline.set(limit.when())
                    return await work()
            except TimeoutError as error:
                if isinstance(error, Error) or timeout is None:
                    raise
                raise Timeout(
                    f"the job did not finish within timeout={timeout} s; raise it"
                ) from None
            finally:
                self._tasks.discard(task)

        Loop.check_usable()
        with self._lock:
            if not self._loop:
                raise copy.copy(self._why_closed)
            return self._loop.submit(run())

    def _wait(self, work: Callable[[], Awaitable[_T]], timeout: float | None = None) -> _T:
        future = self._start(work, timeout)
        try:
            return outcome(future)
        finally:
            future.cancel()  # So that Ctrl-C stops the work on the cluster too.

    def _execution(self, name: str, arguments: Sequence[Any], options: Options) -> Execution:
        return Execution(self._session, *operation_of(name, arguments), options)

    def _run(self, name: str, arguments: Sequence[Any], keywords: Keywords) -> Any:
        options = Options.of(keywords)
        result, report = self._wait(self._execution(name, arguments, options).run, options.timeout)
        warn(report.warnings, depth=2)
        return result

    def submit(self, operation: str, *arguments: Any, **options: Unpack[Keywords]) -> Job:
        """Start "matmul", "einsum", "det", "evaluate" or "compute" with that method's arguments."""
        checked = Options.of(options)
        if operation == "compute":
            return Job(self._start(self._computation(arguments, checked).run, checked.timeout))
        return Job(self._start(self._execution(operation, arguments, checked).run, checked.timeout))

    def array(self, data: Any, *, align: bool = True) -> Array:
        """A lazy array, on which NumPy's functions work and move no data until it is computed.

        Args:
            data: An array of this process, a `Remote` or a `Handle`. For the last two, the shape,
                the dtype and the labels are fetched now.
            align: False drops the labels, so that its axes are paired by position.
        """
        if not isinstance(data, Array):
            leaf = self._inputs.leaf(as_input("the array", data), self._wait)
            return Array(self, input_term(leaf, align))
        if data._client is not self:
            raise InvalidInput("the arrays of one expression must come from one client")
        return data if align else Array(self, data._term.viewed(data._term.vertex))

    def _computation(self, arrays: Sequence[Any], options: Options) -> Computation:
        for each in arrays:
            if not isinstance(each, Array):
                raise InvalidInput(
                    f"compute takes lazy arrays, each as an argument, not a {type(each).__name__}; "
                    "see client.array"
                )
        return Computation(self._session, [self.array(each)._term for each in arrays], options)

    def _compute(self, arrays: Sequence[Any], keywords: Keywords) -> tuple[Any, ...]:
        options = Options.of(keywords)
        results, report = self._wait(self._computation(arrays, options).run, options.timeout)
        warn(report.warnings, depth=2)
        return results

    def compute(self, *arrays: Array, **options: Unpack[Keywords]) -> tuple[Any, ...]:
        """The values of lazy arrays, in a tuple: each entry exact, and rounded once.

        Work and shares that they have in common are made once. For the report, which says what the
        client learned on the way, use `submit("compute", *arrays)`.

        Args:
            arrays: From `array`, and NumPy's functions of those.
            options: Those of a job, such as `secure` and `byzantine`. They hold for every job of
                the computation, and `timeout` for all together.
        """
        return self._compute(arrays, options)

    def matmul(self, a: Any, b: Any, **options: Unpack[Keywords]) -> Any:
        """`numpy.matmul`, exactly.

        `secure` (X) colluding workers learn nothing, `byzantine` (B) wrong answers are corrected,
        and `stragglers` workers may never answer.
        """
        return self._run("matmul", (a, b), options)

    def einsum(self, subscripts: str, *operands: Any, **options: Unpack[Keywords]) -> Any:
        """`numpy.einsum` on each item. Axis 0 is the batch, and has no subscript."""
        return self._run("einsum", (subscripts, *operands), options)

    def det(self, a: Any, **options: Unpack[Keywords]) -> Any:
        """The determinants of the matrices in the last two axes. Their order is the degree."""
        return self._run("det", (a,), options)

    def evaluate(
        self, expression: str, values: Mapping[str, Any], **options: Unpack[Keywords]
    ) -> Any:
        """A polynomial on each item, such as "x.T @ (x @ w - y)". Axis 0 is the batch."""
        return self._run("evaluate", (expression, values), options)

    def store(
        self,
        x: Any,
        *,
        name: str | None = None,
        secure: int = 0,
        stragglers: int | None = None,
        code: Code | None = None,
        field: Any = None,
        precision: int | None = None,
        bound: Bound = None,
        result_bits: int | None = None,
        share_with: Sequence[str] = (),
        timeout: float | None = None,
    ) -> Handle:
        """Encode and upload once. Storing under the same `name` again refreshes the shares.

        `result_bits` is the widest result that later jobs may have. With TLS, `share_with` names
        the other clients that may compute on the data, or is "*" for all.
        """
        options = Options(
            secure, 0, stragglers, code, field, timeout, precision=precision, bound=bound
        )
        storing = Storing(self._session, as_input("x", x), name, share_with, result_bits, options)
        handle, warnings = self._wait(storing.run, timeout)
        warn(warnings, depth=1)
        return handle

    def handles(self) -> list[Handle]:
        """All stored data that this client may use."""
        return [handle_of(stored) for stored in self._wait(self._session.stored)]

    def handle(self, name: str) -> Handle:
        """The data stored under `name`, by this client or one that shared it."""
        return handle_of(self._wait(lambda: self._session.stored(_name(name)))[0])

    def release(self, data: Handle | str, *, force: bool = False) -> None:
        """Free stored data, given by its handle or name. Releasing it twice is no error.

        Workers that are down delete their shares when they return. If half of those that it was
        stored with are no longer in the cluster, `force` says that they are gone for good.
        """
        self._wait(lambda: self._session.release(_name(data), force=bool(force)))

    def status(self) -> list[dict[str, Any]]:
        """For each worker: id, address, domain, state, kernel, record and the memory it holds."""
        return [
            {
                field.name: printable(value) if isinstance(value, str) else value
                for field in worker.DESCRIPTOR.fields
                for value in [getattr(worker, field.name)]
            }
            for worker in self._wait(lambda: self._session.workers(refresh=True))
        ]
