"""The verdict on a history: each name must behave as one variable that all clients share."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Event:
    """One call by a client."""

    client: int
    #: "store", "release" or "compute".
    action: str
    name: str
    #: What was stored or computed on. None for a release, and for a job that found nothing.
    value: int | None
    start: float
    end: float
    #: "ok"; "refused" if the error says that nothing changed; "unknown" after any other error.
    outcome: str
    message: str = ""


def _calls_to_order(events):
    """(start, end, event) of each call that had, or may have had, an effect."""
    seen = {e.value for e in events if e.action == "compute" and e.outcome == "ok"}
    for event in sorted(events, key=lambda event: event.start):
        if event.outcome == "ok":
            yield event.start, event.end, event
        elif event.outcome == "unknown" and event.action != "compute" and event.value in seen:
            yield event.start, math.inf, event


def unexplained(events):
    """None if the calls on one name fit some order, or else the call at which every order ends.

    A call takes effect at one moment between its start and its end. One whose outcome is unknown
    may do so at any later time, or never.
    """
    calls = list(_calls_to_order(events))
    moments = [(start, False, i) for i, (start, _, _) in enumerate(calls)]
    moments += [(end, True, i) for i, (_, end, _) in enumerate(calls) if end < math.inf]
    # A possibility: the variable's value, and the calls that have started and not taken effect.
    possible = {(None, frozenset())}
    # Releases in doubt are all alike, so it is enough to try the first that still waits.
    alike = {i for i, (_, end, e) in enumerate(calls) if end == math.inf and e.value is None}
    for _, ends, index in sorted(moments):
        if not ends:
            possible = {(value, waiting | {index}) for value, waiting in possible}
            continue
        stack, reached = list(possible), set(possible)
        while stack:
            value, waiting = stack.pop()
            if index not in waiting:
                continue
            for other in [*(waiting - alike), *sorted(waiting & alike)[:1]]:
                event = calls[other][2]
                if event.action == "compute" and event.value != value:
                    continue
                if (following := (event.value, waiting - {other})) not in reached:
                    reached.add(following)
                    stack.append(following)
        possible = {(value, waiting) for value, waiting in reached if index not in waiting}
        if not possible:
            return calls[index][2]
    return None


def violations(events):
    names = sorted({event.name for event in events})
    found = [unexplained([event for event in events if event.name == name]) for name in names]
    return [event for event in found if event] + [e for e in events if e.outcome == "wrong"]
