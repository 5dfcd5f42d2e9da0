"""The methods of a client for stored data."""

from collections.abc import Sequence
from typing import Any

from csacodes.client.connection import Connection
from csacodes.client.inputs.given import Handle
from csacodes.client.inputs.kinds import as_input
from csacodes.client.job import warn
from csacodes.client.options import Options
from csacodes.client.run.storing import Storing, handle_of
from csacodes.codes import Code
from csacodes.errors import InvalidInput
from csacodes.jobs.keywords import Bound


def _name(data: Handle | str) -> str:
    name = data.name if isinstance(data, Handle) else data
    if not isinstance(name, str) or not name or not name.isprintable():
        raise InvalidInput(f"expected a handle or the name of stored data, not {data!r:.80}")
    return name


class StoredMethods(Connection):
    """A base of `Client`."""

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
        """Encode data and upload it once, for many jobs to use.

        The shares outlast the client and the user service. They cannot be read back, so keep the
        original. Nothing checks now that a worker keeps what it is sent; each later job is checked.

        Args:
            x: An array, or a `Remote`, whose source may then go offline.
            name: Up to 128 letters, digits, ".", "-" or "_"; random by default. Storing under it
                again replaces the shares, also for earlier handles.
            secure: X: this many colluding workers learn nothing. A job on the data has at least
                this, and cannot ask for more.
            stragglers: The workers that may fail to take a share; by default a fifth. A quorum must
                answer in any case.
            code: `LCC(1)` by default. `LCC(k)` takes 1/k of the memory, and ties axis 0 to the
                batch.
            field: A finite field, as for a job.
            precision: The bits kept of each float, as for a job.
            bound: A promise about the absolute value of every entry: a number, or one for each
                column.
            result_bits: The widest result that later jobs may have. The default suits a cubic in
                data like this.
            share_with: With TLS, the names of the other clients that may compute on the data, or
                "*" for all.
            timeout: The seconds after which the call gives up with `Timeout`.

        Returns:
            A handle, which any operation takes in place of an array.

        Raises:
            InvalidInput: `x` is empty or a handle, an entry is not finite, or an argument is wrong.
            NotEnoughWorkers: Too few workers took a share. What the name held before stays.
            PermissionDenied: The name is another client's, or the owner's policy forbids it.
            Error: Another of its subclasses, such as `Unavailable`, `Busy` or `Timeout`.

        Examples:
            >>> table = client.store([[1, 2], [3, 4]], secure=1)
            >>> client.matmul(table, [1, 1])
            array([3, 7])
            >>> client.release(table)
        """
        options = Options(
            secure=secure,
            stragglers=stragglers,
            code=code,
            field=field,
            timeout=timeout,
            precision=precision,
            bound=bound,
        )
        storing = Storing(self._session, as_input("x", x), name, share_with, result_bits, options)
        handle, warnings = self._wait(storing.run, timeout)
        warn(warnings, depth=1)
        return handle

    def handles(self) -> list[Handle]:
        """List the stored data that this client may use.

        Returns:
            A handle for each name.

        Raises:
            Error: One of its subclasses, such as `Unavailable` if the user service cannot be
                reached.

        Examples:
            >>> weights = client.store([1, 2], name="weights")
            >>> "weights" in [each.name for each in client.handles()]
            True
            >>> client.release(weights)
        """
        return [handle_of(stored) for stored in self._wait(self._session.stored)]

    def handle(self, name: str) -> Handle:
        """Look up data that was stored by this client, or by one that shared it.

        Args:
            name: The name under which it was stored.

        Returns:
            Its handle, with the holders that it has now.

        Raises:
            NotFound: Nothing is stored under that name.
            Error: Another of its subclasses, such as `PermissionDenied` or `Unavailable`.

        Examples:
            >>> _ = client.store([1, 2, 3], name="weights")
            >>> client.handle("weights").shape
            (3,)
            >>> client.release("weights")
        """
        return handle_of(self._wait(lambda: self._session.stored(_name(name)))[0])

    def release(self, data: Handle | str, *, force: bool = False) -> None:
        """Free stored data. Releasing it twice is no error.

        Workers that are down delete their shares when they return. Nothing can check that a
        dishonest worker has deleted its share.

        Args:
            data: Its handle, or its name.
            force: If half of the workers that it was stored with are no longer in the cluster, True
                says that they are gone for good.

        Raises:
            PermissionDenied: It is another client's.
            Error: Another of its subclasses, as when too few workers answer for a quorum.

        Examples:
            >>> _ = client.store([1, 2, 3], name="weights")
            >>> client.release("weights")
            >>> "weights" in [each.name for each in client.handles()]
            False
        """
        self._wait(lambda: self._session.release(_name(data), force=bool(force)))
