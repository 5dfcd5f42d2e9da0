"""Gradient descent on data that is secret-shared once, with a straggler and a liar.

Each step uploads only shares of the weights. No single worker learns the data, the weights or the
gradient; the user service sees each gradient.

The data is scikit-learn's copy of the diabetes study in Efron, Hastie, Johnstone and Tibshirani,
"Least Angle Regression", Annals of Statistics, 2004.
"""

import numpy as np
from sklearn.datasets import load_diabetes

import csacodes

STEPS, RATE = 10, 0.4
# A cubic with secure=1 and byzantine=1 needs six answers, so the liar's is always one of them.
WORKERS, FAULTS = 7, {1: "hang", 4: "corrupt"}

x, y = load_diabetes(return_X_y=True)
y = y - y.mean()


def gradient(x, y, w):
    """The same code serves NumPy's arrays and lazy ones."""
    return x.T @ (x @ w - y)


plain = np.zeros(x.shape[1])
for _ in range(STEPS):
    plain -= RATE * gradient(x, y, plain)

with csacodes.LocalCluster(WORKERS, FAULTS) as cluster, csacodes.Client(cluster.address) as client:
    # With stragglers=0, storing waits until every worker has its share.
    stored = [client.array(client.store(each, secure=1, stragglers=0)) for each in (x, y)]
    w = np.zeros(x.shape[1])
    for step in range(1, STEPS + 1):
        job = client.submit("compute", gradient(*stored, w), secure=1, byzantine=1, stragglers=1)
        [slope] = job.result()
        w = w - RATE * slope
        late, lied, sent = job.report.stragglers, job.report.liars, job.report.bytes["upload"]
        print(
            f"step {step:2}  mean squared error {np.mean((x @ w - y) ** 2):7.1f}  "
            f"sent {sent:,} bytes  late: {' '.join(late)}  lied: {' '.join(lied)}"
        )
        assert (late, lied) == (["worker-1"], ["worker-4"])

np.testing.assert_allclose(w, plain, rtol=1e-10)
print("The weights match the plain run.")
