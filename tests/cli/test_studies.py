"""schema, describe, and regress with a formula."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from csacodes.files import ReadOptions
from csacodes.files.records import read_records
from tests.support import command
from tests.tables.trials import trial


@pytest.fixture
def study(cluster, data_folder, tmp_path, rng):
    """A frame, and the command on its halves: one at a source, and one in a file."""
    frame = trial(rng).rename(columns={"bmi": "=bmi"})
    frame[:100].to_csv(data_folder / "study.csv", index=False)
    frame[100:].to_parquet(tmp_path / "own.parquet")
    inputs = [f"source://{cluster.sources[0].address}/study", "own.parquet"]

    def run(name, *flags):
        return command(
            name, *inputs, f"--cluster={cluster.address}", "--secure=1", *flags, cwd=tmp_path
        )

    yield frame, run
    (data_folder / "study.csv").unlink()


def test_describe_has_a_row_for_each_column_and_level(study, tmp_path):
    frame, run = study
    lines = [line.split() for line in run("describe").stdout.splitlines()]
    assert ["age", "240", f"{frame['age'].mean():.6g}", f"{frame['age'].std():.6g}"] in lines
    assert ["left", str(frame["left"].count())] in lines
    done = run("describe", "--by=sex", "--select==bmi,stage,ward", "-o", "out.csv")
    assert done.returncode == 0, done.stderr
    found, men = pd.read_csv(tmp_path / "out.csv", index_col=0), frame[frame["sex"] == "M"]
    assert found.loc["'=bmi", "sex=M: std"] == pytest.approx(men["=bmi"].std())
    assert found.loc["ward=north", "sex=M: mean"] == pytest.approx((men["ward"] == "north").mean())


def test_regress_fits_a_formula(study):
    frame, run = study
    flags = ["--formula=visits ~ age + sex", "--family=poisson", "--offset=np.log(years)", "--json"]
    result = json.loads(run("regress", *flags).stdout)["result"]
    poisson, offset = sm.families.Poisson(), np.log(frame["years"])
    expected = smf.glm("visits ~ age + sex", frame, family=poisson, offset=offset).fit(tol=1e-13)
    assert (result["rows"], result["nobs"]) == (list(expected.params.index), expected.nobs)
    np.testing.assert_allclose(np.array(result["values"])[:, :2].T, [expected.params, expected.bse])
    printed = run("regress", "--formula=outcome ~ ward", "--cov-type=HC1").stdout
    assert "ward[T.north]" in printed
    assert "Covariance type     HC1" in printed
    refused = run("regress", "--target=age", "--family=poisson")
    assert (refused.returncode, "need --formula" in refused.stderr) == (2, True)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_drafted_schema_changes_no_value_and_holds_no_free_text(tmp_path, rng, suffix):
    frame = trial(rng).assign(patient=range(240), note=[f"SECRET {n}" for n in range(240)])
    frame["day"], frame["odd"] = frame["entered"].dt.strftime("%d/%m/%Y"), ["1"] * 239 + ["?"]
    path = tmp_path / f"t.{suffix}"
    frame.to_csv(path, index=False, na_rep="NA") if suffix == "csv" else frame.to_parquet(path)
    before = read_records(path, ReadOptions()).columns
    assert "Drafted" in command("schema", path).stdout
    draft = (tmp_path / "t.schema.json").read_text()
    assert "SECRET" not in draft
    assert json.loads(draft)["primaryKey"] == ["patient"]
    assert {"name": "sex", "type": "string", "categories": ["F", "M"]} in json.loads(draft)[
        "fields"
    ]
    for name, column in read_records(path, ReadOptions()).columns.items():
        assert list(column.labels()) == list(before[name].labels()), name
    assert "240 rows keep to" in command("schema", path).stdout
    (tmp_path / "t.schema.json").write_text(broken := draft.replace('"F", ', ""))
    refused = command("schema", path)
    assert (refused.returncode, "'F' is not one of" in refused.stderr) == (2, True)
    assert (tmp_path / "t.schema.json").read_text() == broken
