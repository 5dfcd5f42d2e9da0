"""Whether a source's approvals cover a request. No verdict here depends on a row."""

import glob
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from csacodes.errors import PermissionDenied
from csacodes.rows.steps import FROM_THE_CLIENT
from csacodes.rows.work import RowWork
from csacodes.source.approvals import Approval, ApprovalFolder
from csacodes.source.pooling import Pool
from csacodes.source.rules import Condition, Rule, Supplier

_SPENT = "has no iterations left; its owner can approve it again with --allow-iterations"

log = logging.getLogger(__name__)


def refuse(what: str) -> NoReturn:
    raise PermissionDenied(f"this source runs only the studies that its owner has approved: {what}")


@dataclass(frozen=True)
class Asker:
    """Who asks, for which table, and the state of that table and of the policy.

    Attributes:
        version: The digest of the table's file and its schema, now.
        pooling: The texts of the pooling rules that cover the table.
    """

    client: str
    own: Supplier
    table: str
    version: str
    pooling: tuple[str, ...]


def _obstacle(approval: Approval, asker: Asker) -> str:
    """Why an approval does not hold now; empty if it does."""
    if approval.revoked:
        return "has been revoked"
    if approval.expired:
        return "has expired"
    if approval.clients and asker.client not in approval.clients:
        return f"is not approved for the client {asker.client!r}"
    if asker.own not in approval.owners:
        return f"is approved for a pool without {'/'.join(asker.own)}"
    if approval.version != asker.version:
        return "was approved before the table or its schema changed; it needs a new approval"
    if not set(asker.pooling) <= set(approval.rules_seen):
        return (
            "was not compared with this source's pooling rules; its owner must approve it again, "
            "with the source's --allow-operations"
        )
    return ""


@dataclass(frozen=True)
class Permit:
    """The approvals that cover all of a request in one pool, each with the iterations it spends."""

    costs: tuple[tuple[Approval, int], ...]

    @property
    def approvals(self) -> list[Approval]:
        return [approval for approval, _ in self.costs]

    @property
    def studies(self) -> list[str]:
        return [approval.study for approval in self.approvals]

    @property
    def rule(self) -> Rule:
        """The pool as a rule, by which the plan is checked and the workers confirm the owners."""
        owners = self.approvals[0].owners
        text = f"the study {self.studies[0]}, pooled over {', '.join(map('/'.join, owners))}"
        exactly = tuple(Supplier(source, glob.escape(data_set)) for source, data_set in owners)
        pool = Pool(text, side_by_side=False, owners=len(owners), columns=(), rows=0)
        return Rule(text, "pooled", len(owners), (Condition(None, exactly),), pool=pool)

    def check_secure(self, secure: int) -> None:
        for approval in self.approvals:
            if secure < approval.secure:
                refuse(f"the study {approval.study} needs secure={approval.secure} or more")

    def spend(self, folder: ApprovalFolder) -> None:
        for approval, cost in self.costs:
            try:
                if cost and not folder.spend(approval, cost):
                    refuse(f"the study {approval.study} {_SPENT}")
            except OSError as error:
                log.error("cannot count an iteration in .approvals: %s", error.strerror)
                refuse("it cannot count iterations; its owner must let it write to .approvals")


def coefficients_of(work: RowWork) -> list[list[float]]:
    """Each vector that the client has put into a pass."""
    return [list(each.numbers) for each in work.steps if each.verb in FROM_THE_CLIENT]


def _uses(work: RowWork, approvals: Sequence[Approval]) -> Counter[str]:
    """The digests of the sums, each with the number of ways in which it is asked for."""
    known = {digest for each in approvals for digest in each.sums | each.iterated}
    uses: Counter[str] = Counter()
    for sums in dict.fromkeys(work.sums):
        if (digest := sums.digest()) not in known:
            refuse("these steps are in none of them; write the study with client.propose")
        uses[digest] += 1
    if work.shared:
        refuse("tables that lie side by side cannot be approved")
    return uses


def _permit(uses: Counter[str], live: Sequence[Approval], folder: ApprovalFolder) -> Permit | None:
    """The approvals among those of one pool that serve the uses, if they can."""
    costs: dict[str, tuple[Approval, int]] = {}
    for digest, count in uses.items():
        able = [(each, 0) for each in live if digest in each.sums]
        able += [(each, count) for each in live if digest in each.iterated]
        able = [(each, cost) for each, cost in able if cost <= folder.iterations_left(each)]
        if not able:
            return None
        approval, cost = min(able, key=lambda pair: (pair[0].secure, pair[0].id not in costs))
        costs[approval.id] = approval, max(cost, costs.get(approval.id, (approval, 0))[1])
    return Permit(tuple(costs.values()))


def permits_for(work: RowWork, asker: Asker, folder: ApprovalFolder) -> list[Permit]:
    """One for each pool in which all of `work` is approved. It raises if there is none."""
    approvals = [each for each in folder.all() if each.table == asker.table]
    uses = _uses(work, approvals)
    live = [each for each in approvals if not _obstacle(each, asker)]
    pools = dict.fromkeys(frozenset(each.owners) for each in live)
    found = [_permit(uses, [e for e in live if frozenset(e.owners) == p], folder) for p in pools]
    if permits := list(filter(None, found)):
        return permits
    for digest, count in uses.items():
        if _permit(Counter({digest: count}), live, folder) is None:
            having = [each for each in approvals if digest in each.sums | each.iterated]
            latest = next((each for each in having[::-1] if each in live), having[-1])
            refuse(f"the study {latest.study} {_obstacle(latest, asker) or _SPENT}")
    refuse("these results are approved only in different pools; compute them apart")
