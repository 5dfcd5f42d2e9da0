"""A whole study over three sites' tables: baseline characteristics, a linear and a logistic model.

Each site keeps its table as it has it: as text, in a workbook or in Parquet, with categories and
gaps. The analyst proposes the study, and each site reads and approves it. A site then filters its
own rows, and shares only the approved sums over them. One of the five workers lies.

What each learns:
- One worker learns nothing but how many sums there are.
- The analyst, and the user service, learn the pooled sums that `approve` lists. The analyst also
  learns the columns and levels that each site's schema declares.
- The sites learn the steps of the study, and the coefficients of each iteration. They refuse any
  other question, but trust the analyst to choose those coefficients honestly.

The data is the extract of the 1996 American National Election Study that statsmodels has, which is
in the public domain. The sites and the gaps are made here.

It needs: pip install 'csacodes[tables,parquet,xlsx]' statsmodels
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import csacodes

GUARANTEES = {"secure": 1, "byzantine": 1}
POLICY = {"source": ["--allow-operations=approved"]}
LINEAR = "left_right ~ age * degree + np.log(population + 1)"
LOGISTIC = "I(vote == 'Dole') ~ age + degree + left_right"

survey = sm.datasets.anes96.load_pandas().data
pooled = pd.DataFrame(
    {
        "age": survey["age"].astype(int),
        "degree": np.where(survey["educ"] >= 5, "college", "school"),
        "population": survey["popul"],
        "left_right": survey["selfLR"].mask(survey.index % 7 == 3),
        "vote": np.where(survey["vote"] == 1, "Dole", "Clinton"),
    }
)


def baseline(table):
    """The same line serves the lazy table and the frame."""
    return table.groupby("vote")[["age", "left_right"]].agg(["count", "mean", "std"])


def command(*arguments):
    """What an owner types. It returns what the command prints."""
    return subprocess.check_output([sys.executable, "-m", "csacodes", *arguments], text=True)


with tempfile.TemporaryDirectory() as top:
    folders = [Path(top, name) for name in ("north", "south", "west")]
    for folder in folders:
        folder.mkdir()
    pooled[:300].to_csv(folders[0] / "survey.csv", sep=";", na_rep="NA", index=False)
    pooled[300:600].to_excel(folders[1] / "survey.xlsx", index=False)
    pooled[600:].iloc[:, ::-1].to_parquet(folders[2] / "survey.parquet", index=False)
    for folder in folders:
        command("schema", *folder.iterdir())
    with (
        csacodes.LocalCluster(
            5, {0: "corrupt"}, sources=folders, tls=True, flags=POLICY
        ) as cluster,
        csacodes.Client(cluster.address, tls=cluster.tls) as client,
    ):
        t = client.table([csacodes.Remote(source.address, "survey") for source in cluster.sources])
        t = t[t["age"] >= 30]
        print(t, end="\n\n")
        results = [
            baseline(t),
            t.groupby("vote")["degree"].value_counts(normalize=True),
            csacodes.ols(LINEAR, t, cov_type="HC1"),
            csacodes.glm(LOGISTIC, t, family="binomial"),
        ]
        study = Path(top, "study.json")
        client.propose(study, *results)
        for folder in folders:
            account = command("approve", study, "--data", folder, "--allow-iterations=20", "--yes")
        print(account)
        table, degrees, linear, logistic = client.compute(*results, **GUARANTEES)
        try:
            t[t["age"] > 88]["left_right"].mean().compute(**GUARANTEES)
        except csacodes.PermissionDenied as refusal:
            print(f"Another question is refused: {refusal}\n")

print(table.round(2), degrees.round(3), linear.summary(), logistic.summary(), sep="\n\n")
print(f"\nCaught lying: {', '.join(logistic.report.liars) or 'no worker whose answer was used'}")

adults = pooled[pooled["age"] >= 30].assign(dole=lambda frame: (frame["vote"] == "Dole") * 1)
pd.testing.assert_frame_equal(
    table, baseline(adults), check_index_type=False, check_categorical=False
)
for ours, theirs in [
    (linear, smf.ols(LINEAR, adults).fit(cov_type="HC1")),
    (logistic, smf.logit("dole ~" + LOGISTIC.split("~")[1], adults).fit(disp=False)),
]:
    pd.testing.assert_series_equal(ours.params, theirs.params, rtol=1e-8)
    pd.testing.assert_series_equal(ours.bse, theirs.bse, rtol=1e-8)
print("The table and both models match pandas and statsmodels.")
