"""A graph rewritten so that each owner's part of the work stands by itself."""

from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise

import numpy as np

from csacodes.arrays import building
from csacodes.arrays.forms import Forms
from csacodes.arrays.leaves import Held
from csacodes.ops.graph import Vertex, vertex
from csacodes.ops.steps import Step, Verb, resized, tracks

# Indices that change owner more often than this are left to the workers.
_MAX_RUNS = 64


def _spans(joined: Vertex) -> list[range]:
    axis = joined.step.numbers[0]
    ends = accumulate((part.shape[axis] for part in joined.inputs), initial=0)
    return [range(start, stop) for start, stop in pairwise(ends)]


def _is_held_apart(each: Vertex) -> bool:
    """Whether it joins parts of different holders, of whom one at least can work alone."""
    if each.verb is not Verb.CONCATENATE:
        return False
    working = any(isinstance(leaf, Held) and leaf.works for leaf in each.leaves)
    return working and len({part.leaves for part in each.inputs}) > 1


class Splitter:
    """Sums over rows become moments, and any other step on joined parts is done on each part."""

    def __init__(self, with_moments: bool) -> None:
        self._forms = Forms(self.rewrite) if with_moments else None
        self._rewritten: dict[Vertex, Vertex] = {}
        self._spread_out: dict[Vertex, Vertex] = {}

    def rewrite(self, each: Vertex) -> Vertex:
        if not each.inputs:
            return each
        if each not in self._rewritten:
            found = self._forms and self._forms.from_moments(each)
            if not found:
                found = self._spread(each.step, list(map(self.rewrite, each.inputs)))
            self._rewritten[each] = found
        return self._rewritten[each]

    def _take(self, each: Vertex, axis: int, indices: Sequence[int]) -> Vertex:
        taken = building.take(each, axis, indices)
        return each if taken is each else self._spread(taken.step, [each])

    def _pick(self, step: Step, joined: Vertex) -> Vertex | None:
        """Indices along the axis on which the parts are joined."""
        axis, *numbers = step.numbers
        spans, runs = _spans(joined), list[tuple[int, Sequence[int]]]()
        if step.verb is Verb.SLICE:
            first, stride, count = numbers
            for part, span in list(enumerate(spans))[:: 1 if stride > 0 else -1]:
                edges = (span.start, span.stop) if stride > 0 else (span.stop - 1, span.start - 1)
                low, high = (min(max(-((first - edge) // stride), 0), count) for edge in edges)
                start = first - span.start
                runs.append((part, range(start + low * stride, start + high * stride, stride)))
        else:
            parts = np.searchsorted([span.stop for span in spans], numbers, "right").tolist()
            for part, run in groupby(zip(parts, numbers, strict=True), lambda pair: pair[0]):
                runs.append((part, [index - spans[part].start for _, index in run]))
        if len(runs) > max(_MAX_RUNS, len(spans)):
            return None
        pieces = [self._take(joined.inputs[part], axis, run) for part, run in runs if run]
        return building.concatenate(pieces, axis)

    def _in_parts(self, whole: Vertex) -> Vertex | None:
        step, inputs = whole.step, whole.inputs
        given, result = tracks(step, [one.shape for one in inputs], whole.shape)
        for joined, names in zip(inputs, given, strict=True):
            if step.verb is Verb.CONCATENATE or not _is_held_apart(joined):
                continue
            name = names[joined.step.numbers[0]]
            if name is None:
                if step.verb in (Verb.SLICE, Verb.TAKE):
                    return self._pick(step, joined)
                continue
            place, pieces = result.index(name) if name in result else None, []
            for span in _spans(joined):
                parts = list(inputs)
                for position, own in enumerate(given):
                    for axis in (axis for axis, each in enumerate(own) if each == name):
                        parts[position] = self._take(parts[position], axis, span)
                pieces.append(self._spread(resized(step, place, len(span)), parts))
            return building.add(*pieces) if place is None else building.concatenate(pieces, place)
        return None

    def _spread(self, step: Step, inputs: Sequence[Vertex]) -> Vertex:
        whole = vertex(step, inputs)
        if whole not in self._spread_out:
            found = self._forms and self._forms.from_moments(whole)
            self._spread_out[whole] = found or self._in_parts(whole) or whole
        return self._spread_out[whole]
