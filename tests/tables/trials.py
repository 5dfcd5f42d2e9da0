"""Random tables, and the comparison of results with those of pandas and statsmodels."""

import numpy as np
import pandas as pd

GUARDED = {"secure": 1, "byzantine": 1}


def trial(rng, rows=240, gaps=0.06):
    def some(values):
        return pd.Series(values).mask(rng.random(rows) < gaps)

    age, start = rng.integers(15, 90, rows), pd.Timestamp("2020-01-01")
    entered = start + pd.to_timedelta(rng.integers(0, 400, rows), "D")
    frame = pd.DataFrame(
        {
            "age": age,
            "bmi": some(rng.normal(26, 4, rows).round(1)),
            "dose": some(rng.lognormal(0, 1, rows)),
            "sex": some(rng.choice(["F", "M"], rows)),
            "ward": rng.choice(["north", "south", "east wing"], rows),
            "stage": rng.integers(1, 4, rows),
            "grade": some(rng.integers(0, 3, rows)),
            "smoker": rng.random(rows) < 0.4,
            "entered": entered,
            "left": some(entered + pd.to_timedelta(rng.integers(1, 900, rows), "D")),
            "years": rng.uniform(0.5, 4, rows),
        }
    )
    signal = (age - 50) / 40 + 0.3 * (frame["stage"] - 2) + 0.4 * frame["smoker"]
    return frame.assign(
        outcome=some(signal + rng.normal(size=rows) * (1 + age / 60)),
        died=(rng.random(rows) < 1 / (1 + np.exp(-signal))).astype(int),
        visits=rng.poisson(frame["years"] * np.exp(signal / 2)),
    )


def assert_like(found, expected):
    """The same type, labels and dtypes, and the same figures but for pandas' own rounding."""
    close = {"rtol": 1e-11, "atol": 1e-13}
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected, **close)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, **close)
    elif isinstance(expected, pd.Timestamp | pd.Timedelta):
        assert abs(found - expected) <= pd.Timedelta(1, "us")
    else:
        assert np.asarray(found).dtype == np.asarray(expected).dtype
        np.testing.assert_allclose(found, expected, **close)


def assert_fit_like(found, expected, tolerance, figures):
    assert list(found.params.index) == list(expected.params.index)
    # A coefficient near 0 is compared on the scale of its error.
    scale = np.maximum(expected.params.abs(), expected.bse)
    assert ((found.params - expected.params).abs() <= tolerance * scale).all()
    intervals = (found.conf_int(0.1) - expected.conf_int(0.1)).abs().max(axis=1)
    assert (intervals <= 3 * tolerance * scale).all()
    np.testing.assert_allclose(found.bse, expected.bse, rtol=tolerance)
    np.testing.assert_allclose(found.pvalues, expected.pvalues, rtol=1e3 * tolerance, atol=1e-300)
    for name in ("nobs", "df_model", "df_resid", "llf", "aic", "scale", *figures):
        wanted = getattr(expected, name)
        np.testing.assert_allclose(getattr(found, name), wanted, tolerance, 1e-13, err_msg=name)
