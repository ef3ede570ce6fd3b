import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.nonparametric.smoothers_lowess import lowess

import surveymodels as sv
from surveymodels.errors import DataWarning
from surveymodels.weighting import loess
from tests.helpers import (
    MODELS,
    POPULATION,
    SAMPLE,
    assert_matches_replication,
    design_of,
    peak_memory_under,
)

INFORMATIVE = SAMPLE.assign(w=SAMPLE["w"] * np.exp(0.3 * np.tanh(SAMPLE["x"])))


def smoothed(x, weights, **keywords):
    return sv.smooth_weights(
        sv.SurveyDesign({"x": x, "w": weights}, weights="w"), "x", **keywords
    ).weights


@pytest.mark.parametrize("span", [0.1, 0.33, 1.0])
@pytest.mark.parametrize("digits", [12, 1])
def test_a_fixed_span_is_statsmodels_lowess(span, digits):
    x, weights = INFORMATIVE["x"].round(digits), INFORMATIVE["w"]
    expected = lowess(weights, x, frac=span, it=0, return_sorted=False)
    assert_allclose(smoothed(x, weights, span=span), expected, rtol=1e-9)


def test_the_span_has_the_least_corrected_aic():
    x = np.linspace(0, 1, 80)
    weights = 6 + 2 * np.sin(9 * x) + np.random.RandomState(0).normal(0, 0.5, 80)

    def criterion(span):
        smoother = np.array(
            [lowess(unit, x, frac=span, it=0, return_sorted=False) for unit in np.eye(80)]
        ).T
        trace = np.trace(smoother)
        return np.log(np.mean((weights - smoother @ weights) ** 2)) + 2 * (trace + 1) / (
            80 - trace - 2
        )

    assert_allclose(
        smoothed(x, weights), smoothed(x, weights, span=min(loess.SPANS, key=criterion))
    )


def test_heavy_ties_get_their_mean():
    x = np.r_[np.zeros(90), np.arange(1.0, 11)]
    weights = np.r_[np.tile([2.0, 10.0], 45), np.full(10, 3.0)]
    assert_allclose(smoothed(x, weights, span=0.3)[:90], 6)
    assert_allclose(smoothed(np.zeros(90), weights[:90]), 6)


def test_a_tiny_sample_keeps_its_weights():
    with pytest.warns(DataWarning, match="weights kept"):
        assert smoothed([1.0, 2, 4], [3.0, 9, 2]).tolist() == [3, 9, 2]


def test_no_square_matrix_is_needed():
    x = np.random.default_rng(0).normal(size=30_000)
    with peak_memory_under(100e6):  # one square matrix would be 7,200e6
        found = smoothed(x, 5 + x / 2)
    assert_allclose(found, 5 + x / 2, atol=0.01)


def test_the_guard_cures_exaggerated_weights_at_extreme_residuals():
    # As in Gershunskaya and Sverchkov's Figure 4: four far points, two of them of weight 1.
    x = np.r_[np.linspace(-10, 10, 96), 80, 85, 90, 95]
    weights = np.r_[np.tile([2.0, 6.0], 48), 1, 40, 1, 45]
    plain, cured = (smoothed(x, weights, span=0.3, guard=guard) for guard in (False, True))
    assert (plain[[96, 98]] > 15).all()
    assert cured[[96, 98]].tolist() == [1, 1]
    assert_allclose(cured[:96], plain[:96])


def test_a_model_of_the_weights_on_a_factor_gives_class_means():
    found = sv.smooth_weights(design_of(), "~ group").weights
    assert_allclose(found, SAMPLE.groupby("group")["w"].transform("mean"))


def test_winsorizing_by_hand():
    # The mean is 0. Above it d is 40 and 8, so L = 20; below it four of 12 give L = 9.6.
    data = {"y": [10.0, 2, -3, -3, -3, -3], "w": [5.0] * 6}
    found = sv.winsorize(sv.SurveyDesign(data, weights="w"), "y").weights
    assert_allclose(found, [1 + 4 * 20 / 40, 5, *[1 + 4 * 9.6 / 12] * 4])


STEPS = {
    "loess": lambda d: sv.smooth_weights(d, "y", span=0.3),
    "guarded": lambda d: sv.smooth_weights(d, SAMPLE["count"] ** 2 + SAMPLE["z"], span=0.5),
    "model": lambda d: sv.smooth_weights(d, "~ y + group"),
    "winsorize": lambda d: sv.winsorize(d, "count"),
    "winsorize a ratio": lambda d: sv.winsorize(d, "y", x="z"),
}


@pytest.mark.parametrize("name", STEPS)
def test_standard_errors_cover_the_estimation_of_the_weights(name):
    def estimates(design):
        design = sv.poststratify(design, POPULATION["area"].value_counts()).subset("z < 2.9")
        design = STEPS[name](design)
        horvitz_thompson = sv.total(design, "y").scale(1 / 4000)
        many = sv.total(design, "status", domain=["area", "sex"])
        return [
            sv.mean(design, "count"),
            horvitz_thompson,
            many,
            MODELS["linear"](design, "group").fit(),
        ]

    assert_matches_replication(estimates, INFORMATIVE)


def test_smoothing_serves_a_regression():
    rng = np.random.RandomState(3)
    population = pd.DataFrame({"x": rng.normal(size=200_000)}).assign(
        y=lambda d: d["x"] + rng.normal(size=len(d))
    )
    chance = 0.02 * np.exp(0.4 * population["y"] + rng.normal(0, 0.6, len(population)))
    sample = population.assign(w=1 / chance)[rng.rand(len(population)) < chance]
    design = sv.SurveyDesign(sample, weights="w")
    fits = [
        sv.SurveyGLM.from_formula("y ~ x", d).fit()
        for d in (sv.smooth_weights(design, "~ y + x"), design)
    ]
    assert (np.abs(fits[0].params - [0, 1]) < 3 * fits[0].bse).all()
    assert fits[0].bse["x"] < 0.8 * fits[1].bse["x"]
    assert (
        sv.SurveyGLM.from_formula("y ~ x", design, weighted=False).fit().params["Intercept"] > 0.3
    )
