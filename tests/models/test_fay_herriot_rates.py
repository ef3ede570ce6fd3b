"""The area-level model with a logit link, against lme4 and integration by brute force."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import surveymodels as sv
from surveymodels.errors import DataWarning
from tests.helpers import assert_same
from tests.models.test_fay_herriot import R
from tests.studies import fay_herriot as study

AREAS = pd.DataFrame(R["areas"]).eval("y = cases / n").eval("v = y * (1 - y) / (n - 1)")


def fit(areas=AREAS, formula="y ~ x", **options):
    return sv.FayHerriot.from_formula(formula, areas, link="logit", **options).fit()


def test_the_fit_is_lme4s():
    res = fit(n="n")
    assert_allclose(res.params, R["logit"]["params"], rtol=1e-4)
    assert_allclose(res.bse, R["logit"]["se"], rtol=0.05)  # lme4 also lets the variance move
    assert_allclose(res.cov_re, R["logit"]["variance"], rtol=1e-4)
    assert_allclose(res.aic, 6 - 2 * R["logit"]["llf"], rtol=1e-7)
    assert_allclose(res.odds_ratios()["odds_ratio"], np.exp(res.params["x"]))


def test_predictions_are_near_the_posteriors_moments():
    areas = AREAS.copy()
    areas.loc[0, ["y", "n", "cases"]] = np.nan, 0, 0
    found = fit(areas, "y ~ 1", n="n").eblup()

    logits = np.linspace(-10, 6, 400)
    p = special.expit(logits)
    centre, sd = np.meshgrid(np.linspace(-3.2, -0.8, 25), np.linspace(0.2, 2.2, 25))
    prior = stats.norm.pdf(logits[:, None], centre.ravel(), sd.ravel())
    likelihood = stats.binom.pmf(areas[["cases"]], areas[["n"]], p)
    marginal = likelihood @ prior
    weights = special.softmax(np.log(marginal).sum(axis=0) + np.log(sd.ravel()))
    mean, square = ((likelihood * p**power) @ prior / marginal @ weights for power in (1, 2))
    assert_allclose(found.estimate, mean, rtol=0.01)
    assert_allclose(found.se, np.sqrt(square - mean**2), rtol=0.02)


@pytest.mark.slow
def test_simple_samples_have_their_own_sizes():
    rows = AREAS.loc[AREAS.index.repeat(AREAS["n"])]
    rows = rows.assign(y=rows.groupby("area").cumcount() < rows["cases"])
    direct = sv.mean(sv.SurveyDesign(rows, strata="area"), "y", domain="area")
    expected = fit(AREAS.set_index("area"), n="n").eblup()
    found = study.eblup(direct, AREAS[["area", "x"]], link="logit")
    assert_same(found, expected, rtol=1e-4)
    assert_same(fit(n="n", variance="v").eblup(), expected, rtol=1e-4)
    percent = study.eblup(100 * direct, AREAS[["area", "x"]], link="logit")
    assert_allclose(percent.conf_int(), 100 * found.conf_int(), rtol=1e-4)


def test_a_frame_without_sizes_says_what_it_assumes():
    is_zero = AREAS["y"] == 0
    with pytest.warns(DataWarning, match="median"):
        found = fit(variance="v").eblup()
    assumed = AREAS["n"].mask(is_zero, AREAS["n"][~is_zero].median())
    assert_same(found, fit(n=assumed).eblup(), rtol=1e-5)
    assert (found.notes.str.contains("assumed") == is_zero).all()


def test_limits_follow_multiples_storage_and_removal():
    rates = fit(n="n").eblup()
    sizes = 100 * AREAS["n"]
    assert_allclose((rates * sizes).conf_int(), rates.conf_int().mul(sizes, axis=0))
    assert_allclose((sizes * rates / sizes).conf_int(), rates.conf_int())
    for copy in (rates, fit(n="n").eblup().remove_data()):
        pd.testing.assert_frame_equal(
            pickle.loads(pickle.dumps(copy)).summary_frame(), rates.summary_frame()
        )


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([3, 30, 30_000]), st.sampled_from([0.0, 2.0]))
def test_rates_stay_in_range_and_mirror_their_complements(seed, size, sd):
    rng = np.random.default_rng(seed)
    rates = special.expit(-1 + rng.normal(0, sd, 20))
    areas = AREAS[:20].assign(y=rng.binomial(size, rates) / size, n=size)
    found = fit(areas, n="n").eblup()
    limits = found.conf_int()
    assert ((limits["lower"] >= 0) & (limits["upper"] <= 1) & (found.se > 0)).all()
    assert_same(1 - fit(areas.eval("y = 1 - y"), n="n").eblup(), found, rtol=1e-3)


@pytest.mark.slow
def test_intervals_of_a_prevalence_cover():
    table = study.repeated(partial(study.draw_rates, design="one stratum"), 80)
    logit = table.loc["logit"]
    assert 0.92 < logit["covered"] < 0.97  # 80 samples leave a standard error of 0.006
    assert logit["below 0"] == 0 and abs(logit["bias"]) < 0.003
    assert logit["rmse"] < 0.92 * table.loc["identity, as known", "rmse"]
