"""Smoothing the sampling variances of an area-level model."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.helpers import assert_same
from tests.studies import fay_herriot as study

AREAS, ROWS = study.means(np.random.default_rng(0))
PSUS = ROWS.groupby("area")["psu"].nunique()


def variances_used(direct, **options):
    """Recover them from the residuals, which are over the root of the whole variance."""
    res = sv.FayHerriot.from_formula("y ~ x", direct, covariates=AREAS, **options).fit()
    residuals = direct.estimate - res.fittedvalues
    return (residuals / res.resid_pearson) ** 2 - res.cov_re.iloc[0, 0]


@pytest.mark.filterwarnings("ignore:There is no value for")
@pytest.mark.parametrize("design", study.DESIGNS)
def test_every_design_gives_the_pooled_variance_between_clusters(design):
    """Their own variances are from a half to twice that."""
    direct = sv.mean(study.DESIGNS[design](ROWS), "y", domain="area")
    between = ROWS.groupby(["area", "psu"])["y"].mean().groupby("area").var()
    expected = np.average(between, weights=PSUS - 1) / PSUS
    found = variances_used(direct)
    assert_allclose(found.mean(), expected.mean(), rtol=0.05)
    assert (found / expected).between(0.7, 2).all()
    assert_allclose(variances_used(direct, smooth=False), direct.se**2, rtol=1e-6)


def test_psus_in_different_strata_show_a_variance():
    """No area has a degree of freedom, since each PSU is paired with one of a far area."""
    n_pairs = PSUS.sum() // 2
    direct = sv.mean(study.clustered(ROWS, strata=ROWS["psu"] % n_pairs), "y", domain="area")
    assert (direct.df == 0).all()
    expected = variances_used(sv.mean(study.clustered(ROWS), "y", domain="area"))
    assert_allclose(variances_used(direct).mean(), expected.mean(), rtol=0.1)


def test_smoothing_is_noted_and_survives_removal_and_scaling():
    def direct():
        return sv.mean(study.clustered(ROWS, fpc=np.full(len(ROWS), 400)), "y", domain="area")

    found = study.eblup(direct(), AREAS)
    assert found.notes.str.contains("smoothed").all()
    assert "smooth=False" in found.remarks[0]
    assert_same(study.eblup(pickle.loads(pickle.dumps(direct().remove_data())), AREAS), found)
    assert_same(study.eblup(direct() * 1000, AREAS), found * 1000, rtol=1e-5)


def test_stable_variances_are_left_alone():
    direct = sv.mean(sv.SurveyDesign(ROWS), "y", domain="area")
    frame = AREAS.assign(y=direct.estimate, v=direct.se**2)
    found = study.eblup(direct, AREAS)
    assert_same(found, sv.FayHerriot.from_formula("y ~ x", frame, variance="v").fit().eblup())
    assert not found.remarks and (found.notes == "").all()
    assert study.eblup(direct, AREAS, smooth=True).notes.str.contains("smoothed").all()


def test_smoothing_keeps_each_areas_sampling_fraction():
    rows = ROWS.groupby("area").head(6)
    rows = rows.assign(size=np.select([rows["area"] == 0, rows["area"] == 1], [6, 8], 6000))
    direct = sv.mean(sv.SurveyDesign(rows, strata="area", fpc="size"), "y", domain="area")
    variances = variances_used(direct)
    assert_allclose(variances[1] / variances[2:].mean(), 0.25, rtol=0.2)
    found = study.eblup(direct, AREAS)
    assert (found.estimate[0], found.se[0]) == (direct.estimate[0], 0)
    assert "exact" in found.notes[0] and "exact" in found.remarks[1]


def test_the_error_is_the_posterior_expected_square():
    frame = AREAS[:20].assign(y=ROWS.groupby("area")["y"].mean(), v=0.1, n=50)
    frame.loc[19, ["y", "v", "n"]] = np.nan
    found = sv.FayHerriot.from_formula("y ~ x", frame, variance="v", n="n").fit().eblup()

    # With equal variances the coefficients are those of least squares, whatever the area variance.
    x, y = np.c_[np.ones(20), frame["x"]], frame["y"].to_numpy()
    hat = x @ np.linalg.pinv(x[:19])
    fitted = hat @ y[:19]
    between = np.linspace(0, 5, 20_001)[:, None] + 1.25e-4
    total = between + 0.1
    density = total ** (-17 / 2) * np.exp(-np.nansum((y - fitted) ** 2) / (2 * total))
    shrinkage = np.where(np.isnan(y), 1, 0.1 / total)
    mean = fitted + (1 - shrinkage) * np.nan_to_num(y - fitted)
    variance = between * shrinkage + shrinkage**2 * total * (hat**2).sum(axis=1)
    squares = variance + (mean - found.estimate.to_numpy()) ** 2
    assert_allclose(found.se**2, (density * squares).sum(axis=0) / density.sum(), rtol=0.01)


def test_negative_rates_are_noted():
    areas, rows = study.prevalence(np.random.default_rng(0))
    areas.loc[69, "x"] = -6
    direct = sv.mean(study.clustered(rows), "y", domain="area")
    frame = areas.assign(y=direct.estimate, v=0.003)
    of_frame = sv.FayHerriot.from_formula("y ~ x", frame, variance="v").fit().eblup()
    for found in (study.eblup(direct, areas), study.eblup(100 * direct, areas), of_frame):
        for table in (found, found * areas["size"]):
            is_noted = table.notes.str.contains("negative")
            assert is_noted.any()
            pd.testing.assert_series_equal(is_noted, table.estimate < 0, check_names=False)


@pytest.mark.slow
def test_smoothed_intervals_cover():
    table = study.repeated(partial(study.draw_means, design="one stratum"), 40)
    assert table.loc["as known", "covered"] < 0.75
    assert 0.93 < table.loc["smoothed", "covered"] < 0.97
    assert table.loc["smoothed", "rmse"] < 0.9 * table.loc["as known", "rmse"]
