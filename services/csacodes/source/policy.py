"""What a source insists on, whatever plan it is sent."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from csacodes.errors import PermissionDenied
from csacodes.jobs import Deposit, Member, Plan
from csacodes.jobs.stored import check_allowed


@dataclass(frozen=True)
class Policy:
    """An empty list allows all."""

    min_secure: int = 0
    #: Shell patterns. One with a colon matches addresses, any other ids, which TLS proves.
    workers: tuple[str, ...] = ()
    #: Names or signatures.
    operations: tuple[str, ...] = ()
    #: Names on certificates.
    clients: tuple[str, ...] = ()
    private_result: bool = False
    #: The declared bound of every data set.
    bound: int | float | None = None

    def check_client(self, name: str) -> None:
        if self.clients and name not in self.clients:
            raise PermissionDenied(
                f"this source does not serve client {name!r}; see --allow-clients"
            )

    def _check_sharing(self, secure: int, roster: Sequence[Member]) -> None:
        if secure < self.min_secure:
            raise PermissionDenied(f"this source demands secure={self.min_secure} or more")
        for member in roster if self.workers else ():
            if not any(
                fnmatchcase(member.address if ":" in p else member.id, p) for p in self.workers
            ):
                raise PermissionDenied(
                    f"this source does not accept worker {member.id!r} at {member.address!r}; "
                    "see its --allow-workers"
                )

    def check_plan(self, plan: Plan) -> None:
        self._check_sharing(plan.secure, plan.roster)
        check_allowed(plan.layout.operation, self.operations, "this source")
        if self.private_result and not plan.private_result:
            raise PermissionDenied("this source demands private_result=True")

    def restrict(self, deposit: Deposit, roster: Sequence[Member]) -> Deposit:
        """The deposit with this policy written into it, for the workers to enforce."""
        self._check_sharing(deposit.secure, roster)
        if self.private_result:
            raise PermissionDenied("this source demands private_result, which stored data lacks")
        readers = deposit.readers
        if self.clients:
            readers = tuple(name for name in self.clients if deposit.readable_by(name))
        operations = self.operations or deposit.operations
        return dataclasses.replace(deposit, readers=readers, operations=operations)
