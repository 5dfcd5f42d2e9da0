"""Least squares on a table whose columns belong to two owners.

A clinic holds each patient's age, sex, body mass index and blood pressure. A laboratory holds six
blood tests and the outcome. Their rows are in the same order. A third party fits the model.

What each learns:
- One worker learns nothing but the shapes and the declared bound. Two together could learn all.
- The third party, and the user service, learn the whole Gram matrix of the joined table. That is
  more than the coefficients: it gives the row count and every mean, variance and covariance.
  `private_result` keeps the workers' answers from telling them anything beyond it.
- The owners' policy allows no other question. Both factors must be their own tables, as a product
  with an identity matrix would be the table itself, and each sum must run over all the patients.

The data is scikit-learn's copy of the diabetes study in Efron, Hastie, Johnstone and Tibshirani,
"Least Angle Regression", Annals of Statistics, 2004.
"""

import tempfile
from pathlib import Path

import numpy as np
from sklearn.datasets import load_diabetes

import csacodes

OWNERS = "source-0/patients|source-1/patients"
POLICY = [
    "--min-secure=1",
    "--require-private-result",
    "--allow-clients=client",
    "--allow-workers=worker-*",
    f"--allow-operations=einsum:ij,ik->jk where all from {OWNERS} and all shape 1,442,*",
    "--bound=400",
]
PRIVATE = {"secure": 1, "private_result": True}

study = load_diabetes(scaled=False)
x = np.column_stack([np.ones(len(study.data)), study.data])
table = np.column_stack([x, study.target])

with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
    np.save(Path(first, "patients.npy"), table[None, :, :5])  # Axis 0 is a batch of one.
    np.save(Path(second, "patients.npy"), table[None, :, 5:])
    with (
        csacodes.LocalCluster(
            5, sources=[first, second], tls=True, flags={"source": POLICY}
        ) as cluster,
        csacodes.Client(cluster.address, tls=cluster.tls) as client,
    ):
        clinic, lab = (csacodes.Remote(source.address, "patients") for source in cluster.sources)
        identity = np.eye(len(table), dtype=int)[None]
        for title, a, options in [
            ("Without secrecy", clinic, {}),
            ("With a factor of the client's", identity, PRIVATE),
        ]:
            try:
                client.einsum("ij,ik->jk", a, lab, **options)
            except csacodes.PermissionDenied as refusal:
                print(f"{title} the owners refuse: {refusal}\n")
            else:
                raise AssertionError("the policy was not enforced")
        top, cross, bottom = (
            client.einsum("ij,ik->jk", a, b, **PRIVATE)[0]
            for a, b in [(clinic, clinic), (clinic, lab), (lab, lab)]
        )

gram = np.block([[top, cross], [cross.T, bottom]])
coefficients = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
expected = np.linalg.lstsq(x, study.target)[0]

print(f"{'':<10}{'coded':>14}{'lstsq':>14}")
for name, ours, theirs in zip(["1", *study.feature_names], coefficients, expected, strict=True):
    print(f"{name:<10}{ours:14.6f}{theirs:14.6f}")
np.testing.assert_allclose(coefficients, expected, rtol=1e-7)
print("\nThe coefficients match numpy.linalg.lstsq.")
