"""Random histories of store, release, compute, pause, kill and restart, on real processes.

python -m tests.stored.histories --seeds 1 2 3 --calls 500
python -m tests.stored.histories --replay .cache/histories/2.json
"""

import argparse
import concurrent.futures
import dataclasses
import itertools
import json
import math
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np

import csacodes
from tests.stored import harm
from tests.stored.model import Event, violations
from tests.support import paused

SAVED = Path(__file__).parents[2] / ".cache/histories"
NAMES, CLIENTS = ("a", "b"), 4
PATTERN = np.array([[1, 2], [3, 5]])


def make_script(seed, calls):
    """All that is chosen at random. Of four seeds, three have folders, and three a liar."""
    chance = random.Random(seed)
    workers = chance.choice([4, 5, 7])
    actions = chance.choices(["store", "release", "compute"], [4, 1, 5], k=calls)
    steps = [[action, chance.choice(NAMES), i + 1] for i, action in enumerate(actions)]
    faults = []
    for _ in range(calls):
        count = chance.choice([1, 1, 1, 2, 2, workers // 2 + 1])
        # Past the workers come the two user services.
        victims = chance.choices(
            [chance.sample(range(workers), count), [workers + chance.randrange(2)], "all"],
            [16, 3, 1],
        )[0]
        kind = "kill" if victims == "all" else chance.choice(["pause", "pause", "pause", "kill"])
        seconds = chance.choice([0.05, 0.3, 0.8, 1.5, 1.5, 4.5 if kind == "pause" else 0])
        faults.append([kind, victims, seconds, chance.uniform(0.1, 0.8)])
    return {
        "seed": seed,
        "workers": workers,
        "folders": seed % 4 != 0,
        "liar": ["stale", "forge", "stale", ""][(seed + seed // 4) % 4],
        "clients": [steps[i::CLIENTS] for i in range(CLIENTS)],
        "faults": faults,
    }


def _compute(client, name):
    """The value that a job sees. It names the data twice, so that two versions would show."""
    handle = csacodes.Handle(name, PATTERN.shape, "integer", 1, ())
    result = client.matmul(handle, handle, verify=False, timeout=5)
    value = math.isqrt(abs(int(result[0, 0])) // int((PATTERN @ PATTERN)[0, 0]))
    return value, "ok" if np.array_equal(result, value**2 * PATTERN @ PATTERN) else "wrong"


def _call(client, number, action, name, value, folders):
    start, outcome, message = time.monotonic(), "ok", ""
    try:
        if action == "store":
            client.store(value * PATTERN, name=name, secure=1, result_bits=60, timeout=5)
        elif action == "release":
            value = None
            client.release(name)
        else:
            value = None
            value, outcome = _compute(client, name)
    except csacodes.Error as error:
        message = f"{type(error).__name__}: {error}"
        outcome = "refused" if "is as it was" in message else "unknown"
        # Workers with no folder may really have lost the data.
        if action == "compute" and "no worker holds" in message and folders:
            outcome = "ok"
    return Event(number, action, name, value, start, time.monotonic(), outcome, message)


def _traffic(address, number, script):
    events = []
    with csacodes.Client(address) as client:
        for step in script["clients"][number]:
            events.append(_call(client, number, *step, script["folders"]))
            if events[-1].outcome != "ok":
                time.sleep(0.5)  # Or an outage would use up the script.
    return events


def _faults(processes, script, done):
    """Returns the steps that it took: each pause, resumption, kill and restart."""
    steps, excess = [], 0
    for kind, victims, seconds, rest in itertools.cycle(script["faults"]):
        if done.wait(rest + excess):
            return steps
        chosen = processes if victims == "all" else [processes[i] for i in victims]
        ids = [process.id for process in chosen]
        steps.append([kind, ids, time.monotonic()])
        if kind == "pause":
            with paused(worker.pid for worker in chosen):
                done.wait(seconds)
        else:
            harm.kill(chosen)
            done.wait(seconds)
            harm.revive(chosen)
        steps.append(["resume" if kind == "pause" else "restart", ids, time.monotonic()])
        # Where processes are slow to start, the clients get as much more time.
        excess = steps[-1][2] - steps[-2][2] - seconds


def _last_reads(users, script, events):
    """With every process back, a name can be read, unless a change of it was left in doubt."""
    for user, name in itertools.product(users, NAMES):
        harm.await_up(user.address, script["workers"])
        with csacodes.Client(user.address) as client:
            for _ in range(5):  # On a busy machine, a worker can be too slow to count.
                event = _call(client, CLIENTS, "compute", name, None, script["folders"])
                if event.outcome != "unknown":
                    break
        changes = [e for e in events if e.name == name and e.action != "compute"]
        last = max((e.start for e in changes if e.outcome == "ok"), default=0)
        in_doubt = any(e.outcome == "unknown" and e.end > last for e in changes)
        if event.outcome == "unknown" and script["folders"] and not in_doubt:
            event = dataclasses.replace(event, outcome="wrong")
        yield event


def play(script):
    """Returns the clients' events, and the steps of the faults."""
    faults = {0: script["liar"]} if script["liar"] else {}
    with (
        tempfile.TemporaryDirectory() as folder,
        csacodes.LocalCluster(
            script["workers"],
            faults,
            store=folder if script["folders"] else None,
            flags={"user": ["--patience=3"]},
        ) as cluster,
        concurrent.futures.ThreadPoolExecutor(CLIENTS + 1) as pool,
    ):
        users, done = [cluster.user, harm.another_user(cluster)], threading.Event()
        harming = pool.submit(_faults, [*cluster.workers, *users], script, done)
        try:
            calling = [
                pool.submit(_traffic, users[i % 2].address, i, script) for i in range(CLIENTS)
            ]
            events = [event for client in calling for event in client.result()]
        finally:
            done.set()
        steps = harming.result()
        events += list(_last_reads(users, script, events))
        for process in cluster._processes:
            assert "internal error" not in harm.log_of(process), harm.log_of(process)
            assert "Traceback" not in harm.log_of(process), harm.log_of(process)
    return events, steps


def check(script, folder=SAVED):
    """Plays a script, and returns counts. A history that fails is saved in `folder`."""
    events, steps = play(script)
    if found := violations(events):
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{script['seed']}.json"
        history = {"script": script, "events": list(map(dataclasses.asdict, events))}
        path.write_text(json.dumps(history | {"fault_steps": steps}, indent=1))
        raise AssertionError(
            f"no order of the calls explains {found[0]}\n"
            f"python -m tests.stored.histories --replay {path}"
        )
    return Counter([f"{e.action} {e.outcome}" for e in events] + [step[0] for step in steps])


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 21))
    parser.add_argument("--calls", type=int, default=500, help="by clients, for each seed")
    parser.add_argument("--replay", type=Path, help="judge a saved history, and play it again")
    args = parser.parse_args()
    scripts = [make_script(seed, args.calls) for seed in args.seeds]
    if args.replay:
        saved = json.loads(args.replay.read_text())
        for event in violations([Event(**fields) for fields in saved["events"]]):
            print("as saved, unexplained:", event)
        scripts = [saved["script"]]
    total = Counter()
    for script in scripts:
        total += (counts := check(script))
        setting = {key: script[key] for key in ("seed", "workers", "folders", "liar")}
        print(setting, counts.total(), "steps:", dict(sorted(counts.items())), flush=True)
    print("no violation in", total.total(), "steps:", dict(sorted(total.items())))


if __name__ == "__main__":
    sys.exit(main())
