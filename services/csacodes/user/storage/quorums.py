"""What the workers' replies prove about one name of stored data. No I/O.

Each store or release is a record, which a write quorum of its members must take. A read believes a
record that two workers have, as one may lie, and only once a read quorum of its members report
nothing later. The two quorums share two workers, so one honest worker stands in the way of every
earlier record. A worker with no record vouches for nothing: it may have lost its memory.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from functools import cached_property

from csacodes.jobs.stored import STAGED
from csacodes.v1 import common_pb2
from csacodes.v1 import worker_pb2 as pb

#: By the worker's id, its share of one version.
Claims = dict[str, pb.ListDepositsResponse.Holding]


def liars_allowed(workers: int) -> int:
    """Of two workers that disagree, neither can be proved wrong."""
    return 1 if workers >= 3 else 0


def write_quorum(workers: int) -> int:
    return (workers + liars_allowed(workers)) // 2 + 1


def read_quorum(workers: int, liars: int = 0) -> int:
    """How many workers a read must hear from.

    With more `liars` than any read allows for, it grows by one for each.
    """
    return workers - write_quorum(workers) + 1 + max(liars, liars_allowed(workers))


def rank(record: pb.VersionRecord) -> tuple[int, str]:
    return record.sequence, record.version


def digest(manifest: common_pb2.Deposit) -> bytes:
    return hashlib.sha256(manifest.SerializeToString(deterministic=True)).digest()


def _most_held(groups: Mapping[bytes, Claims]) -> Claims:
    """Workers list the newest last, so the newest wins a tie."""
    return max(reversed(list(groups.values())), key=len, default={})


class View:
    """One name, as the workers that replied have it."""

    def __init__(
        self,
        name: str,
        states: Mapping[str, pb.ReadVersionsResponse],
        keepers: Collection[str],
        ordered: bool,
    ) -> None:
        """`states` has an entry for each worker that replied, by id.

        `keepers` are the listed workers that keep records, up or not. The cluster is `ordered` if
        they are most of it.
        """
        self.name, self.states, self.keepers, self.ordered = name, states, keepers, ordered
        #: Each worker's record, if it has one that a user service has ordered.
        self.records = {
            id: state.record
            for id, state in states.items()
            if state.record.sequence and state.record.name == name
        }
        self._witnesses = liars_allowed(len(keepers)) + 1
        texts = [each.SerializeToString(deterministic=True) for each in self.records.values()]
        believed = [text for text, count in Counter(texts).items() if count >= self._witnesses]
        records = sorted(map(pb.VersionRecord.FromString, believed), key=rank)
        #: The record for which the name stands, if `margin` proves it.
        self.record = next(filter(self._prevails, records), records[-1] if records else None)

    def _vouching(self, record: pb.VersionRecord) -> int:
        """The members that remember the name, and know of nothing later."""
        members = set(record.members)
        return sum(id in members and rank(own) <= rank(record) for id, own in self.records.items())

    def _prevails(self, record: pb.VersionRecord) -> bool:
        """Whether so many vouch for it that a later record is a lie, or broke off early."""
        vouching, members = self._vouching(record), len(record.members)
        later = sum(rank(own) > rank(record) for own in self.records.values())
        return vouching >= read_quorum(members, liars=2) and 3 * later < members

    def margin(self, liars: int = 0) -> int:
        """How many replies there are beyond those which prove that nothing later was acknowledged.

        If it is negative, the name may stand for something else than it seems to.
        """
        record, replied = self.record, sum(id in self.keepers for id in self.states)
        if not record and not self.ordered:
            return len(self.states)
        needed = read_quorum(len(self.keepers))
        if not record:
            return replied - len(self.records) - needed
        needed_of_members = read_quorum(len(record.members), liars)
        return min(self._vouching(record) - needed_of_members, replied - needed)

    def _by_description(self, version: str | None) -> dict[bytes, Claims]:
        """The shares of `version`, or for None those that serve with no record."""
        groups: dict[bytes, Claims] = defaultdict(dict)
        for id, state in self.states.items():
            for stored_share in state.holdings:
                own = stored_share.deposit.version
                if version is None:
                    chosen = id not in self.keepers or own == state.record.version
                    fits = id not in self.records and (chosen or not own.startswith(STAGED))
                else:
                    fits = own == version
                if fits and stored_share.deposit.name == self.name:
                    groups[digest(stored_share.deposit)][id] = stored_share
        return groups

    def holders_of(self, version: str) -> Claims:
        """The holders of a version that agree with most others on its description."""
        return _most_held(self._by_description(version))

    @cached_property
    def holders(self) -> Claims:
        """The holders of the version for which the name stands; none if it is released or lost."""
        if self.record:
            return self._by_description(self.record.version).get(self.record.deposit_digest, {})
        # Release 0.1.0 stored it, or nobody did.
        claims = _most_held(self._by_description(None))
        return claims if not self.ordered or len(claims) >= self._witnesses else {}

    @property
    def manifest(self) -> common_pb2.Deposit | None:
        return next((stored_share.deposit for stored_share in self.holders.values()), None)

    @property
    def owner(self) -> str | None:
        """The client whose name it is; None if the name is free."""
        if self.record:
            return self.record.owner if self.record.version else None
        return self.manifest.owner if self.manifest else None

    @property
    def waiting(self) -> bool:
        """Whether a worker holds a staged share of another version."""
        current = self.manifest.version if self.manifest else ""
        held = {each.deposit.version for state in self.states.values() for each in state.holdings}
        return any(version.startswith(STAGED) for version in held - {current})

    def behind(self) -> set[str]:
        """The workers that lack `record`, or hold a share that it replaces."""
        if not (record := self.record):
            return set()
        behind = set()
        for id, state in self.states.items():
            concerned = state.holdings or id in self.records or id in record.members
            lacking = id in self.keepers and rank(state.record) < rank(record) and concerned
            if lacking or any(each.deposit.version in record.replaces for each in state.holdings):
                behind.add(id)
        return behind

    def abandoned(self) -> list[tuple[str, common_pb2.Deposit]]:
        """Shares, each with its worker's id, that were uploaded long ago and never committed."""
        if self.margin() < 0 or not self.ordered:
            return []
        named = {state.record.version for state in self.states.values()}
        found = []
        for id, state in self.states.items():
            unnamed = set(state.abandoned) - named
            for stored_share in state.holdings:
                version = stored_share.deposit.version
                if version in unnamed and (self.record or version.startswith(STAGED)):
                    found.append((id, stored_share.deposit))
        return found
