"""Ten Gram matrices of real data, exactly, while one worker dies, one freezes and one lies.

The data is scikit-learn's copy of "Optical Recognition of Handwritten Digits", by E. Alpaydin and
C. Kaynak, from the UCI Machine Learning Repository.
"""

import os
import signal
import sys
import tempfile
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits

import csacodes

CODE = csacodes.CSA(groups=2, group_size=2)
# Only the killed and the frozen worker can be spared, so the liar's answer is always among those
# that are decoded, however the machine schedules the rest.
NEEDED = CODE.threshold(secure=1, byzantine=1)
WORKERS = NEEDED + 2
KILLED, FROZEN, LIAR = 2, 5, 7


def images_by_class():
    """(digit, image, pixel). Rows of zeros pad the smaller classes, and change no Gram matrix."""
    pixels, digits = load_digits(return_X_y=True)
    classes = [pixels[digits == digit].astype(np.int64) for digit in range(10)]
    most = max(map(len, classes))
    return classes, np.stack([np.pad(x, ((0, most - len(x)), (0, 0))) for x in classes])


def compute(cluster):
    def sabotage(rounds_done, rounds):
        """First called once the job is planned and under way."""
        if rounds_done == 0:
            os.kill(cluster.workers[KILLED].pid, signal.SIGKILL)
            os.kill(cluster.workers[FROZEN].pid, signal.SIGSTOP)

    left, right = (csacodes.Remote(source.address, "images") for source in cluster.sources)
    with csacodes.Client(cluster.address) as client:
        job = client.submit(
            "matmul", left, right, code=CODE, secure=1, byzantine=1, stragglers=2, progress=sabotage
        )
        return job.result(), job.report


def show(workers, report):
    deeds = {KILLED: "killed (SIGKILL)", FROZEN: "frozen (SIGSTOP)", LIAR: "lied in every entry"}
    verdicts = (
        dict.fromkeys(report.used, "answer used")
        | dict.fromkeys(report.stragglers, "not waited for")
        | dict.fromkeys(report.liars, "caught and corrected")
    )
    print(f"\n  {'worker':<11}{'pid':<9}{'what happened':<22}what the job reports")
    for i, worker in enumerate(workers):
        deed, verdict = deeds.get(i, "honest"), verdicts.get(worker.id, "nothing")
        print(f"  {worker.id:<11}{worker.pid:<9}{deed:<22}{verdict}")
    print(f"\n{report}\n")


def main():
    classes, x = images_by_class()
    print(f"X'X for each of the ten digits, over {sum(map(len, classes)):,} handwritten images.")
    print(f"One source service holds X' and another holds X. Any {NEEDED} of {WORKERS} workers")
    print("suffice, and no single worker learns anything about the images.", flush=True)
    with tempfile.TemporaryDirectory() as left, tempfile.TemporaryDirectory() as right:
        np.save(Path(left, "images.npy"), x.transpose(0, 2, 1))
        np.save(Path(right, "images.npy"), x)
        with csacodes.LocalCluster(WORKERS, {LIAR: "corrupt"}, sources=[left, right]) as cluster:
            grams, report = compute(cluster)
    show(cluster.workers, report)

    ids = [worker.id for worker in cluster.workers]
    expected = np.stack([images.T @ images for images in classes])
    checks = {
        f"all {expected.size:,} entries equal NumPy's": np.array_equal(grams, expected),
        "the liar was named, and nobody else": report.liars == [ids[LIAR]],
        "the job did without the killed and the frozen worker": (
            set(report.stragglers) == {ids[KILLED], ids[FROZEN]}
        ),
        "the workers were sent secret shares only": report.guarantees["secure"],
    }
    for claim, holds in checks.items():
        print(f"{'ok' if holds else 'FAILED':<7}{claim}")
    return 0 if all(checks.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
