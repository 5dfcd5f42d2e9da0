"""Least squares over the patients of three hospitals, none of which shows its table to anyone.

Each hospital sums the products of its own columns, exactly, and shares only those sums. The workers
add the shares, and a statistician fits the model from the total.

What each learns:
- One worker learns nothing but how many sums there are. Two together could learn each hospital's.
- The statistician, and the user service, learn the pooled sums of products. That is more than the
  coefficients: it gives every mean, variance and covariance. The statistician also learns how many
  patients each hospital has.
- The hospitals' policy allows no other question. All three must take part, with all their patients.

The data is scikit-learn's copy of the diabetes study in Efron, Hastie, Johnstone and Tibshirani,
"Least Angle Regression", Annals of Statistics, 2004.
"""

import tempfile
from pathlib import Path

import numpy as np
from sklearn.datasets import load_diabetes

import csacodes

FEATURES = ["age", "bmi", "bp", "s1", "s5"]
OWNERS = "source-0/patients|source-1/patients|source-2/patients"
POLICY = [
    "--allow-clients=client",
    "--allow-workers=worker-*",
    f"--allow-operations=pooled where owners {OWNERS} and columns {','.join(FEATURES)},outcome "
    "and rows 100+",
]

study = load_diabetes(scaled=False)
table = np.column_stack([study.data, study.target])
header = ",".join([*study.feature_names, "outcome"])

with tempfile.TemporaryDirectory() as top:
    folders = [Path(top, name) for name in ("north", "south", "west")]
    for folder, rows in zip(folders, np.array_split(table, 3), strict=True):
        folder.mkdir()
        np.savetxt(folder / "patients.csv", rows, delimiter=",", header=header, comments="")
    with (
        csacodes.LocalCluster(5, sources=folders, tls=True, flags={"source": POLICY}) as cluster,
        csacodes.Client(cluster.address, tls=cluster.tls) as client,
    ):
        owners = [client.array(csacodes.Remote(s.address, "patients")) for s in cluster.sources]
        t = np.concatenate(owners)
        print(t, end="\n\n")
        for title, question in [
            ("one hospital's mean", owners[0]["outcome"].mean()),
            ("one patient's outcome", t["outcome"] @ np.eye(len(t))[7]),
            ("a column that is not offered", t["sex"].mean()),
        ]:
            try:
                question.compute(secure=1)
            except csacodes.PermissionDenied as refusal:
                print(f"Asked for {title}, {refusal}\n")
            else:
                raise AssertionError("the policy was not enforced")
        x = np.column_stack([np.ones(len(t)), t[FEATURES]])
        beta = np.linalg.lstsq(x, t["outcome"])[0]
        print(beta.explain(), end="\n\n")
        coefficients = beta.compute(secure=1, byzantine=1)

plain = study.data[:, [study.feature_names.index(name) for name in FEATURES]]
expected = np.linalg.lstsq(np.column_stack([np.ones(len(plain)), plain]), study.target)[0]

print(f"{'':<10}{'pooled':>14}{'lstsq':>14}")
for name, ours, theirs in zip(["1", *FEATURES], coefficients, expected, strict=True):
    print(f"{name:<10}{ours:14.6f}{theirs:14.6f}")
np.testing.assert_allclose(coefficients, expected, rtol=1e-10)
print("\nThe coefficients match numpy.linalg.lstsq.")
