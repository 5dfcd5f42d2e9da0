"""NumPy's indexing, and columns by name."""

import math
from typing import Any

import numpy as np

from csacodes.arrays import building, shaping
from csacodes.arrays.arithmetic import own_entries
from csacodes.arrays.leaves import Data, Held
from csacodes.arrays.naming import paired
from csacodes.arrays.refusals import BadIndex
from csacodes.arrays.terms import Names, Term, input_term
from csacodes.field import Array
from csacodes.names import full_name, places_of
from csacodes.numbers import Labels, labels_of


def _is_full_name(key: Any) -> bool:
    """Whether it is such as ("before", "sys"), which names a column under a header of two rows."""
    return isinstance(key, tuple) and len(key) > 1 and all(isinstance(each, str) for each in key)


def _as_names(key: Any) -> str | list[str] | None:
    if _is_full_name(key):
        return full_name(key)
    listed = isinstance(key, list | np.ndarray) or hasattr(key, "get_loc")  # Or pandas' Index.
    listed = listed and getattr(key, "ndim", 1) == 1 and len(key) > 0
    if listed and all(isinstance(each, str) or _is_full_name(each) for each in key):
        return [each if isinstance(each, str) else full_name(each) for each in key]
    return key if isinstance(key, str) else None


def _places(a: Term, axis: int, key: Any) -> Array:
    own = a.names[axis]
    names = own.labels.names if own else None
    if names is None:
        raise BadIndex(f"{a.title} has no column names here; index it by position")
    wanted = [key] if isinstance(key, str) else key
    places = []
    for name in wanted:
        if len(found := places_of(name, names)) != 1:
            raise BadIndex(
                f"{a.title} has {'several columns' if found else 'no column'} "
                f"{str(name)!r:.80}; it has {', '.join(map(repr, names[:40]))}"
            )
        places += found
    return np.array(places[0] if isinstance(key, str) else places)


def _as_index(key: Any) -> Any:
    """One index, as None, Ellipsis, a slice, names, or an array of integers or booleans."""
    if key is None or key is Ellipsis or isinstance(key, slice):
        return key
    if hasattr(key, "compute") and hasattr(key, "explain"):
        raise BadIndex("an index must be known, as the shape is; compute() it first")
    if (names := _as_names(key)) is not None:
        return names
    index = np.asarray(key)
    if not index.size and not isinstance(key, np.ndarray):
        index = index.astype(np.intp)
    if index.dtype.kind not in "biu":
        raise BadIndex(
            "an index is an integer, a slice, None, ..., an array of integers or booleans, or "
            f"names of columns; not {key!r:.80}"
        )
    return index


def _width(key: Any) -> int:
    """How many axes it takes."""
    if key is None or key is Ellipsis:
        return 0
    return key.ndim if isinstance(key, np.ndarray) and key.dtype == bool else 1


def _in_range(index: Array, size: int) -> Array:
    if index.size and not -size <= int(index.min()) <= int(index.max()) < size:
        raise BadIndex(f"an index is out of range for an axis of length {size}")
    return np.asarray(index.astype(np.intp) % max(size, 1))


def _each_alone(a: Term, picks: dict[int, Array], by_label: set[int], first: int) -> Term | None:
    """The picks made one axis at a time, so that each keeps its labels.

    None if an index varies along two axes of the result, or two indices along one.
    """
    rank = max(index.ndim for index in picks.values())
    leads: dict[int, int] = {}  # For an axis that the indices make, the one that is picked there.
    for axis, index in sorted(picks.items(), key=lambda pick: pick[1].size == 1):
        own = range(rank - index.ndim, rank)
        varying = [place for place, size in zip(own, index.shape, strict=True) if size != 1]
        if len(varying) > 1 or (varying and varying[0] in leads):
            return None
        for place in (varying or [place for place in own if place not in leads])[:1]:
            leads[place] = axis
    for axis, index in picks.items():
        a = a.taken(axis, index.ravel().tolist(), cut=axis not in by_label)
    rest = [axis for axis in range(a.ndim) if axis not in picks]
    order = [*rest[:first], *(leads[place] for place in sorted(leads)), *rest[first:]]
    kept = sorted(order)
    a = shaping.squeeze(a, tuple(axis for axis in picks if axis not in kept))
    a = shaping.transpose(a, [kept.index(axis) for axis in order])
    new = tuple(first + place for place in range(rank) if place not in leads)
    return shaping.expand_dims(a, new) if new else a


def _pick(a: Term, picks: dict[int, Array], by_label: set[int], together: bool) -> Term:
    """NumPy's advanced indexing. Axes that were written `together` keep their place."""
    try:
        indices = np.broadcast_arrays(*picks.values())
    except ValueError:
        raise BadIndex("the arrays of indices do not broadcast together") from None
    first, shape = min(picks) if together else 0, indices[0].shape
    if picked := _each_alone(a, picks, by_label, first):
        return picked
    a = a.settled(*picks)
    names: list[Names | None] = [None] * len(shape)
    for axis, index in zip(picks, indices, strict=True):
        if len(shape) == 1 and (own := a.names[axis]) and not own.of_columns:
            names[0] = names[0] or a.taken(axis, index.tolist()).names[axis]
    a = shaping.moveaxis(a, tuple(picks), tuple(range(first, first + len(picks))))
    end = first + len(picks)
    before, sizes, after = a.shape[:first], a.shape[first:end], a.shape[end:]
    flat = np.ravel_multi_index(indices, sizes).ravel().tolist() if indices[0].size else []
    merged = building.reshape(a.vertex, (*before, math.prod(sizes), *after))
    vertex = building.reshape(building.take(merged, first, flat), (*before, *shape, *after))
    return a.viewed(vertex, [*a.names[:first], *names, *a.names[end:]])


def _in_step_with(a: Term, axis: int, mask: Array, labels: Labels) -> tuple[Term, Array]:
    """`a` and a mask with labels, such as a pandas Series, paired from `axis` on."""
    own = Data(None, "the mask", mask.shape, mask.dtype, labels, mask)
    indices = [range(a.ndim), range(axis, axis + mask.ndim)]
    (a, moved), _ = paired([a, input_term(Held(own), True)], indices, stretching=False)
    entries = own_entries(moved.vertex)
    assert entries is not None
    return a, entries


def getitem(a: Term, key: Any) -> Term:
    if not isinstance(key, tuple) or _is_full_name(key):
        key = (key,)
    keys = [_as_index(each) for each in key]
    if len(keys) == 1 and isinstance(keys[0], str | list):
        keys.insert(0, Ellipsis)
    spare = a.ndim - sum(map(_width, keys))
    if spare < 0 or sum(each is Ellipsis for each in keys) > 1:
        raise BadIndex(f"there are too many indices for an array of shape {a.shape}")
    axis, picks, written, by_label = 0, {}, [], set()
    for position, each in enumerate(keys):
        if each is Ellipsis:
            axis += spare
        elif each is None:
            a, axis = shaping.expand_dims(a, axis), axis + 1
        elif isinstance(each, slice):
            try:
                places = range(a.shape[axis])[each]
            except (TypeError, ValueError) as error:
                raise BadIndex(str(error)) from None
            a, axis = a.taken(axis, places), axis + 1
        else:
            written.append(position)
            indices = [_places(a, axis, each) if isinstance(each, str | list) else each]
            labelled = isinstance(each, str | list)
            if indices[0].dtype == bool:
                mask = indices[0]
                if not mask.ndim:
                    a, mask = shaping.expand_dims(a, axis), mask[None]
                if mask.shape != a.shape[axis : axis + mask.ndim]:
                    raise BadIndex(f"a mask of shape {mask.shape} does not fit shape {a.shape}")
                given = key[position] if mask.size else None
                if labels := labels_of(given, mask.shape, "the mask"):
                    labelled = all(a.names[axis : axis + mask.ndim])
                    a, mask = _in_step_with(a, axis, mask, labels)
                indices = list(np.nonzero(mask))
            for index in indices:
                by_label |= {axis} if labelled else set()
                picks[axis], axis = _in_range(index, a.shape[axis]), axis + 1
    if not picks:
        return a
    together = written[-1] - written[0] == len(written) - 1
    return _pick(a, picks, by_label, together)


def take(a: Term, indices: Any, axis: int | None = None) -> Term:
    indices = _as_index(list(indices) if isinstance(indices, tuple) else indices)
    if isinstance(indices, np.ndarray) and indices.dtype == bool:
        indices = indices.astype(np.intp)  # To NumPy's take, they are 0 and 1, and no mask.
    if axis is None:
        return getitem(shaping.ravel(a), (indices,))
    return getitem(a, (*[slice(None)] * a.axis(axis), indices))
