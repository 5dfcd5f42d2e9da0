"""What replies prove, for each way in which workers can miss a change, lie and be silent."""

import itertools
import time

import pytest

from csacodes.user.storage.quorums import View, digest, read_quorum, write_quorum
from csacodes.user.storage.versions import next_sequence
from csacodes.v1 import common_pb2
from csacodes.v1 import worker_pb2 as pb


def state(version, sequence, members, **changes):
    manifest = common_pb2.Deposit(name="a", version=version, **changes)
    record = pb.VersionRecord(
        name="a",
        version=version,
        sequence=sequence,
        members=members,
        deposit_digest=digest(manifest),
    )
    return pb.ReadVersionsResponse(name="a", record=record, holdings=[{"deposit": manifest}])


def seen(replies, ids, liars=0):
    """The version that a job would use, if any."""
    view = View("a", {id: own for id, own in replies.items() if own}, ids, ordered=True)
    return view.manifest.version if view.margin(liars) >= 0 and view.manifest else None


def lies(ids):
    unrecorded = pb.ReadVersionsResponse(holdings=state("old", 1, ids).holdings)
    return [state("old", 1, ids), state("old", 3, ids), state("old", 3, ids[:1]), unrecorded, None]


@pytest.mark.parametrize("workers", range(3, 10))
def test_one_liar_brings_no_old_version_back(workers):
    """The liar, who is first, acknowledged the change. The others may be silent or forgetful."""
    ids = [f"w{i}" for i in range(workers)]
    old, new, nothing = state("old", 1, ids), state("new", 2, ids), pb.ReadVersionsResponse()
    took = write_quorum(workers) - 1
    for lie, first, rest in itertools.product(
        lies(ids),
        itertools.combinations_with_replacement([new, nothing, None], took),
        itertools.combinations_with_replacement([old, nothing, None], workers - 1 - took),
    ):
        assert seen(dict(zip(ids, [lie, *first, *rest], strict=True)), ids) in ("new", None)


@pytest.mark.parametrize("workers", range(3, 10))
def test_one_liar_hides_no_new_version(workers):
    ids = [f"w{i}" for i in range(workers)]
    old, new = state("old", 1, ids), state("new", 2, ids)
    honest = [new] * (write_quorum(workers) - 1) + [old] * (workers - write_quorum(workers))
    for lie in [*lies(ids), state("new", 2, ids, owner="the liar's friend")]:
        assert seen(dict(zip(ids, [lie, *honest], strict=True)), ids) == "new"


def test_two_liars_that_agree_on_a_later_record_are_outvoted():
    ids = [f"w{i}" for i in range(7)]
    replies = dict.fromkeys(ids, state("new", 2, ids))
    assert seen(replies | dict.fromkeys(ids[:2], state("old", 3, ids)), ids) == "new"


def test_a_job_that_allows_for_two_liars_needs_one_more_reply():
    ids = [f"w{i}" for i in range(7)]
    replies = dict.fromkeys(ids[:4], state("old", 1, ids))
    assert (seen(replies, ids), seen(replies, ids, liars=2)) == ("old", None)


def test_workers_that_joined_later_do_not_vouch_for_a_record():
    ids = [f"w{i}" for i in range(5)]
    assert seen(dict.fromkeys(ids[2:], state("old", 1, ids[:3])), ids) is None


def test_the_first_workers_of_a_grown_cluster_do_not_suffice():
    ids = [f"w{i}" for i in range(9)]
    assert seen(dict.fromkeys(ids[:3], state("old", 1, ids[:3])), ids) is None


def test_a_staged_share_serves_no_job_and_any_other_does():
    ids = ["w0", "w1", "w2"]
    for version, expected in (("staged-1", None), ("1", "1")):
        uploaded = pb.ReadVersionsResponse(holdings=state(version, 0, ids).holdings)
        assert seen(dict.fromkeys(ids, uploaded), ids) == expected


def test_a_sequence_passes_those_of_a_faster_clock_and_not_a_liars():
    ids, ahead = ["w0", "w1", "w2", "w3"], time.time_ns() // 1000 + 10**12
    claims = [2**64 - 1, ahead, ahead, 5]
    replies = {id: state("v", n, ids) for id, n in zip(ids, claims, strict=True)}
    assert next_sequence(View("a", replies, ids, ordered=True)) == ahead + 1
    assert next_sequence(View("a", {}, ids, ordered=True)) >= ahead - 10**12


def test_the_documented_quorums():
    sizes = (1, 2, 3, 4, 5, 7, 9, 12)
    assert [write_quorum(size) for size in sizes] == [1, 2, 3, 3, 4, 5, 6, 7]
    assert [read_quorum(size) for size in sizes] == [1, 1, 2, 3, 3, 4, 5, 7]
