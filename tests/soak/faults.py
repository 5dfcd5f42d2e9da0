"""Random faults in waves, on either back end, and a record of when each was in force.

The first worker, one user service and one source are never harmed, so that a leak in them shows.
"""

import contextlib
import math
import random
import time

from tests.chaos.cluster import START_SECONDS
from tests.soak.records import Fault
from tests.support import eventually, paused

#: Harm to one worker. Each is a method of the back ends.
HARMS = ("killed", "terminated", "frozen", "cut", "throttled", "slow_link")
#: The effect of each `--fault` that a new worker may have.
DRILLS = {
    "liar": dict.fromkeys(("corrupt", "corrupt-one", "collude", "malformed"), "lying"),
    "laggard": dict.fromkeys(("slow:~0.5", "mute", "hang"), "silent")
    | dict.fromkeys(("stale", "forge"), "stale"),
}
OTHERS = ("user_restart", "source_restart", "slow_client_link", "suspended_client")
KINDS = (*HARMS, *DRILLS, "replaced", "outage", *OTHERS)
#: Bytes a second: 2 Mbit/s, and a quarter of that.
_RATES = (250_000, 62_500)
_MOST_HARMED = 2
_LIAR_SECONDS = 60
#: The part of the waves that strike in the middle of a long job.
_LONG_JOB_SHARE = 0.6
#: Most waves are short. The others outlast the services' patience with a silent peer.
_SHORT_SECONDS, _LONG_SECONDS, _LONG_SHARE = (0.5, 3), (13, 16), 0.15


class Saboteur:
    def __init__(self, cluster, links, clients, health, seed, longest):
        """`links` are those of the far client, and `clients` are processes by name."""
        self._cluster, self._links, self._clients = cluster, links, clients
        self._health, self._random, self._longest = health, random.Random(seed), longest
        self._deck, self._busy = [], set()
        #: The fault of the worker that was started with one. It stays for two waves or more.
        self._resident = None
        self.faults, self.guilty = [], set()
        self.kinds = [
            kind
            for kind in KINDS
            if kind not in HARMS or any(cluster.can(kind, id) for id in cluster.workers)
        ]

    def _begin(self, kind, target, effect, **details):
        self.faults.append(fault := Fault(kind, target, effect, time.monotonic(), **details))
        return fault

    def _end(self, faults):
        self._health.settle()
        for fault in faults:
            fault.end = min(fault.end, time.monotonic())

    def _await_service(self, fault):
        """How long it was away decides which jobs had to wait for it."""
        eventually(lambda: self._health.answers(fault.target) or time.sleep(0.1), START_SECONDS)
        fault.end = time.monotonic()

    def _victims(self, harm="killed"):
        targets = self._cluster.workers[1:]
        return [id for id in targets if id not in self._busy and self._cluster.can(harm, id)]

    def _replace(self, id, kind="replaced", drill="", minor=False):
        """A new worker takes the place of `id`. Returns its fault, if it has one."""
        gone = self._begin("replaced", id, "unlisted", for_good=True, minor=minor or bool(drill))
        born = drill and self._begin(kind, id, DRILLS[kind][drill])
        new = self._cluster.replace(id, drill)
        if born:
            born.kind, born.target = drill.partition(":")[0], new
            if born.effect != "silent":
                self.guilty.add(new)
        self._end([gone])
        return born or None

    def _harm(self, stack, harm, id, kind=None, minor=False):
        effect = "unlisted" if harm in self._cluster.unlisting else "silent"
        self._begin(kind or harm, id, effect, minor=minor)
        self._busy.add(id)
        arguments = [self._random.choice(_RATES)] * (harm == "slow_link")
        stack.enter_context(getattr(self._cluster, harm)(id, *arguments))

    def _strike(self, stack, kind):
        """Do the harm, which `stack` undoes."""
        choose, cluster = self._random.choice, self._cluster
        if kind in HARMS:
            self._harm(stack, kind, choose(self._victims(kind)))
        elif kind == "outage":  # More than most jobs allow for.
            for place, id in enumerate(self._random.sample(self._victims(), _MOST_HARMED + 1)):
                self._harm(stack, "killed", id, kind, minor=place > 0)
        elif kind in ("user_restart", "source_restart"):
            name = "user" if kind == "user_restart" else "source-a"
            stack.callback(self._await_service, self._begin(kind, name, "down"))
            stack.enter_context(choose((cluster.killed, cluster.terminated))(name))
        elif kind == "slow_client_link":
            self._begin(kind, "far", "slow")
            rate = choose(_RATES)
            for link in self._links:
                stack.enter_context(link.limited(rate))
        else:
            name = choose(sorted(self._clients))
            fault = self._begin(kind, name, "suspended")
            stack.callback(lambda: setattr(fault, "end", time.monotonic()))
            stack.enter_context(paused([self._clients[name].pid]))

    def _fits(self, kind, hand):
        """Whether `kind` can join a wave. A liar meets at most one other harmed worker."""
        harmed = sum(each in HARMS for each in hand) + bool(self._resident)
        if kind in hand or "outage" in hand:
            return False
        if kind in (*DRILLS, "replaced", "outage"):
            return not self._resident and not hand
        if kind in HARMS:
            taken = len([each for each in hand if each in HARMS])
            return harmed < _MOST_HARMED and len(self._victims(kind)) > taken
        return True

    def _deal(self):
        """Up to two kinds from a shuffled deck, so that every kind comes before any comes again."""
        if not self._deck:
            self._deck = self._random.sample(self.kinds, len(self.kinds))
        hand = []
        for _ in range(2):
            if kind := next((each for each in self._deck if self._fits(each, hand)), None):
                self._deck.remove(kind)
                if kind == "replaced" or kind in DRILLS:
                    drill = self._random.choice(list(DRILLS.get(kind, [""])))
                    self._resident = self._replace(
                        self._random.choice(self._victims()), kind, drill
                    )
                    self._busy = {self._resident.target} if self._resident else set()
                    return []
                hand.append(kind)
        return hand

    def wave(self):
        """One wave, from harm to health."""
        staying = self._resident
        if self._random.random() < _LONG_JOB_SHARE:
            self._clients["far"].order("long")
            time.sleep(self._random.uniform(0, min(2, self._longest)))
        hand, first = self._deal(), len(self.faults)
        long = self._random.random() < _LONG_SHARE
        seconds = self._random.uniform(*(_LONG_SECONDS if long else _SHORT_SECONDS))
        with contextlib.ExitStack() as stack:
            for kind in hand:
                self._strike(stack, kind)
            time.sleep(min(seconds, self._longest))
        self._end(self.faults[first:])
        if staying and not self.liar_is_at_large():
            self.dismiss()
        self._busy = {self._resident.target} if self._resident else set()

    def liar_is_at_large(self):
        """A liar stays until it has been caught, as otherwise it has tested nothing."""
        fault = self._resident
        if not fault or fault.effect != "lying" or fault.target in self._health.accused:
            return False
        return time.monotonic() < fault.start + _LIAR_SECONDS

    def dismiss(self):
        """Put an honest worker in the place of the one that was started with a fault."""
        if fault := self._resident:
            self._replace(fault.target, minor=True)
            fault.end, self._resident = time.monotonic(), None

    def harmed_workers(self):
        effects = ("silent", "unlisted", "lying")
        return {f.target for f in self.faults[-20:] if f.end == math.inf and f.effect in effects}

    def counted(self):
        """The faults that count. An outage is one, as is a liar with its coming and going."""
        return [fault for fault in self.faults if not fault.minor]
