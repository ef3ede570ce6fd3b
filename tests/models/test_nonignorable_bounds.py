"""Bounds on the class totals, and the plots of a model of response."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import surveymodels as sv
from surveymodels.errors import IdentificationWarning, MissingDataWarning, SurveyError
from tests.helpers import SAMPLE, design_of

BUILD = sv.NonignorableResponseModel.from_formula
NORWAY = sv.datasets.load_norway().sample
DESIGN = sv.SurveyDesign(NORWAY, weights="weight", freq="n")
JOINT = np.array([[6000, 3000, 1000], [1000, 4000, 5000]])  # instrument by class


def of_counts(joint, rates):
    """Return a model of the counts that these rates of response lead one to expect."""
    seen = np.round(joint * np.asarray(rates))
    counts = np.column_stack([seen, (joint - seen).sum(axis=1)])
    x, y = np.indices(counts.shape).reshape(2, -1)
    data = pd.DataFrame({"x": x, "y": np.where(y < joint.shape[1], y, np.nan), "n": counts.ravel()})
    return BUILD("y ~ C(x)", sv.SurveyDesign(data, freq="n"), response="~ C(y)")


@pytest.fixture(scope="module")
def res():
    return BUILD("size ~ C(family)", DESIGN, response="~ C(size) + urban").fit(starts=1)


def test_the_worst_case_is_two_direct_totals_even_with_covariates_missing():
    design = design_of(SAMPLE.assign(x=SAMPLE["x"].where(SAMPLE.index % 5 > 0)))
    with pytest.warns(MissingDataWarning):
        model = BUILD("reported ~ x", design, response="~ reported")
    worst_case = model.bounds(instruments=[]).summary_frame(0.1).loc["worst case", "mid"]
    is_mid = SAMPLE["reported"] == "mid"
    least, most = (
        sv.total(design, 1.0 * rows).summary_frame(0.1).iloc[0]
        for rows in (is_mid, is_mid | ~SAMPLE["answered"])
    )
    assert_allclose(
        worst_case, [least["estimate"], most["estimate"], least["lower"], most["upper"]]
    )


def test_the_instruments_bounds_on_norway_are_the_saturated_totals_of_table_10(res):
    instrument = res.model.bounds()._bounds.instrument  # without the slow search for limits
    for persons in instrument.bounds:
        assert_allclose(persons / [1, 2, 3, 4, 5.25] / 100, [5839, 5677, 2443, 2593, 1224], atol=1)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.lists(st.integers(3, 9), min_size=3, max_size=3))
def test_the_bounds_solve_the_linear_program_and_hold_the_truth(tenths):
    rates = np.array(tenths) / 10
    table = of_counts(JOINT, rates).bounds().summary_frame()
    instrument = table.loc["instrument"]
    worst = table.loc["worst case"]
    seen = JOINT * rates
    # The unknowns are the inverse rates of response, which must give each level its size.
    for code, costs in enumerate(np.diag(seen.sum(axis=0))):
        ends = [
            sign
            * optimize.linprog(sign * costs, A_eq=seen, b_eq=JOINT.sum(1), bounds=(1, None)).fun
            for sign in (1, -1)
        ]
        assert_allclose(instrument.iloc[code][["least", "most"]], ends, rtol=1e-6)
    nested = [worst["lower"], instrument["lower"], instrument["least"], JOINT.sum(axis=0)]
    nested += [instrument["most"], instrument["upper"], worst["upper"]]
    assert (np.diff(nested, axis=0) > -1e-3).all()


def test_with_a_strong_instrument_the_limits_are_those_of_the_saturated_fit():
    model = of_counts(10 * JOINT[:, [0, 2]], [0.5, 0.8])
    limits = model.bounds().summary_frame().loc["instrument"]
    total = model.fit().imputed_total()
    assert_allclose(limits["least"], total.estimate)
    assert_allclose(limits["upper"] - limits["lower"], 2 * 1.96 * total.se, rtol=0.005)


def test_an_instrument_that_is_noise_or_affects_response_warns():
    with pytest.warns(IdentificationWarning, match="barely differ"):
        bounds = of_counts(np.full((2, 3), 500), [0.5, 0.6, 0.7]).bounds()
    assert bounds.summary_frame().index.unique("assumption").tolist() == ["worst case"]
    with pytest.warns(IdentificationWarning, match="The data reject"):
        of_counts(JOINT, [[0.99], [0.3]]).bounds()


def test_bounds_are_stored_and_bad_input_is_refused():
    model = of_counts(JOINT, [0.5, 0.6, 0.7])
    bounds = model.bounds(instruments=[]).scale(2)
    assert str(pickle.loads(pickle.dumps(bounds))) == str(bounds)
    assert_allclose(bounds.summary_frame()["least"], 2 * (JOINT * [0.5, 0.6, 0.7]).sum(axis=0))
    with pytest.raises(SurveyError, match="neither the outcome nor"):
        model.bounds(instruments="y")
    with pytest.raises(SurveyError, match="must be positive"):
        bounds.scale(-1)


def test_the_sensitivity_plot_draws_the_bounds():
    model = of_counts(JOINT, [0.5, 0.6, 0.7])
    analysis = model.sensitivity([0, 0.4])
    *panels, _ = analysis.plot().axes
    for code, ax in enumerate(panels):
        total, *levels = (line.get_ydata() for line in ax.get_lines())
        assert_allclose(total, analysis.totals["estimate"][code::3])
        expected = analysis.bounds[code::3].to_numpy().ravel()
        assert_allclose(np.sort(np.array(levels)[:, 0]), np.sort(expected))
    assert len(analysis.plot(bounds=False).axes) == 2
    assert model.sensitivity([0], total=lambda fit: fit.imputed_total() / 2).bounds is None


def test_figure_1_draws_the_fitted_cumulative_logits(res):
    lines = [line.get_ydata() for line in res.plot_cumulative_logits().get_lines()]
    expected = special.logit(res.predict({"family": [1, 2, 3, 4, 5]}).cumsum(axis=1)).T[:4]
    assert_allclose(lines[::2], expected)
    assert_allclose(lines[1::2], expected, rtol=1e-6)  # a free model fits its completed sample


def test_figure_2_draws_the_observed_response_rates(res):
    ax = res.plot_response_logits()
    rates = sv.mean(DESIGN, 1.0 * NORWAY["size"].notna(), domain=["urban", "family"])
    share = rates.estimate.to_numpy()
    points = np.ravel([line.get_ydata() for line in ax.get_lines()[1::2]])
    assert_allclose(points, special.logit(share))
    widths = [np.ptp(bar[:, 1]) for bars in ax.collections for bar in bars.get_segments()]
    assert_allclose(widths, 2 * 1.96 * rates.se / (share * (1 - share)), rtol=0.015)
    with pytest.raises(SurveyError, match="Nonrespondents have no 'size'"):
        res.plot_response_logits("size")
