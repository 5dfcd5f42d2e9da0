"""Stored data as clients see it: its description, its holders, and the listing of it all."""

import contextlib
from collections import Counter
from collections.abc import AsyncGenerator, Sequence

import numpy as np

from csacodes.errors import DecodingFailed, InvalidInput, NotEnoughWorkers, NotFound
from csacodes.field import default_primes
from csacodes.jobs import Manifest, Member, Stored, decode_label
from csacodes.jobs.stored import LABEL_SYMBOLS, decode_symbols
from csacodes.numbers import Labels, Profile
from csacodes.user.storage.quorums import Claims, View
from csacodes.user.storage.versions import Versions
from csacodes.v1 import user_pb2, worker_pb2
from csacodes.wire.labels import labels_from_symbols
from csacodes.wire.messages import manifest_from, stored_to

_NAMES_AT_ONCE = 64
_PAGE_BYTES = 1 << 20


def _axis_labels(manifest: Manifest, claims: Claims) -> Labels:
    """Most holders must have a share of them, so that a liar can neither add nor remove them."""
    lengths = Counter(len(stored_share.axis_labels) for stored_share in claims.values())
    usual = max(lengths, key=lambda length: (lengths[length], length), default=0)
    if not usual or lengths[usual] <= manifest.secure:
        return {}
    shares = {h.point: list(h.axis_labels) for h in claims.values() if len(h.axis_labels) == usual}
    return labels_from_symbols(decode_symbols(manifest.secure, shares)[0], manifest.shape)


def _spare(view: View, manifest: Manifest, holders: int) -> int:
    """A job needs enough shares, and enough workers that vouch for their version."""
    return min(holders - manifest.holders_needed, view.margin())


def spare_holders(view: View) -> int | None:
    """How many more holders the data can lose, or None if the name stands for nothing."""
    if not view.manifest:
        return None if view.owner is None else -1
    return _spare(view, manifest_from(view.manifest), len(view.holders))


async def _stored(versions: Versions, view: View, client: str) -> Stored | None:
    """The stored data that a view shows; None if there is nothing that the client may use."""
    if not view.manifest or not (manifest := manifest_from(view.manifest)).readable_by(client):
        return None
    addresses = {worker.id: worker.address for worker in await versions.workers()}
    points = Counter(stored_share.point for stored_share in view.holders.values())
    least_order = min(manifest.lanes[-1].field.order, *default_primes(1))
    claims = {}
    for id, stored_share in sorted(view.holders.items()):
        own_point = (
            points[stored_share.point] == 1
            and manifest.group_size <= stored_share.point < least_order
        )
        if id in addresses and own_point and len(stored_share.label) == LABEL_SYMBOLS:
            claims[id] = stored_share
    # With too few shares to read the label, there are too few for any job as well.
    profile, wrong = Profile(manifest.dtype, 0, np.zeros((), np.int32)), set[int]()
    if len(claims) > manifest.secure:
        profile, wrong = decode_label(manifest, {h.point: list(h.label) for h in claims.values()})
    holders = tuple(
        Member(id, addresses[id], h.point) for id, h in claims.items() if h.point not in wrong
    )
    spare = _spare(view, manifest, len(holders))
    return Stored(manifest, profile, holders, _axis_labels(manifest, claims), spare)


async def find_stored(versions: Versions, name: str, client: str, liars: int = 0) -> Stored:
    """The latest version, even if `liars` workers lie."""
    view = await versions.read(name, client, liars)
    if stored := await _stored(versions, view, client):
        return stored
    if view.owner == client and not view.states.keys() >= set(view.keepers):
        raise NotEnoughWorkers(
            f"no worker that answers has a share of {name!r}; bring the others back, or store it "
            "again"
        )
    raise NotFound(
        f"no worker holds stored data {name[:130]!r} that this client may use: it was "
        "released, is not shared with this client, or its holders restarted or were replaced; "
        "store it again"
    )


async def views_of(
    versions: Versions, names: Sequence[str], client: str
) -> AsyncGenerator[View, None]:
    for start in range(0, len(names), _NAMES_AT_ONCE):
        asked = worker_pb2.ReadVersionsRequest(names=names[start : start + _NAMES_AT_ONCE])
        for view in await versions.look(asked, client, lambda view: view.margin() >= 0):
            yield view


async def list_stored(
    versions: Versions, client: str, page_token: str | None
) -> user_pb2.ListStoredResponse:
    """The page after the name `page_token`, or for None everything at once."""
    names, error = await versions.names(page_token or "", client)
    if error:
        await versions.refresh()
        names, error = await versions.names(page_token or "", client)
    if error:
        raise error
    response, size = user_pb2.ListStoredResponse(), 0
    async with contextlib.aclosing(views_of(versions, names, client)) as views:
        async for view in views:
            with contextlib.suppress(InvalidInput, DecodingFailed):
                if stored := await _stored(versions, view, client):
                    response.stored.append(stored_to(stored))
                    size += response.stored[-1].ByteSize()
            if page_token is not None and size > _PAGE_BYTES:
                response.next_page_token = view.name
                break
    return response
