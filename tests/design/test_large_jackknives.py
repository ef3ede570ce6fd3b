"""Replicates whose weights are never built give the answers of those that are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.design.weights import cell_scaled
from surveymodels.design.weights.linearly_scaled import LinearlyScaledWeights
from surveymodels.errors import SurveyError
from surveymodels.weighting import linear_calibration
from tests.helpers import MODELS, POPULATION, SAMPLE, assert_same, design_of, peak_memory_under

PEOPLE, DESIGN = POPULATION, design_of()


def test_a_jackknife_of_20_000_rows_needs_no_matrix_of_weights():
    y, side = np.random.default_rng(0).normal(size=20_000), np.arange(20_000) % 2
    design = sv.SurveyDesign({"y": y, "side": side}).to_replicates("jk1")
    with peak_memory_under(100e6):
        plain = sv.mean(design, "y")
        weighted = sv.poststratify(design, pd.Series([3e4, 1e4]).rename_axis("side"))
        stratified = sv.mean(weighted, "y")
    assert_allclose(plain.se, y.std(ddof=1) / np.sqrt(len(y)))
    # Deleting a row moves the mean of its own side alone.
    squares = sum(share**2 * y[side == at].var() for at, share in enumerate([0.75, 0.25]))
    assert_allclose(stratified.se**2, 19_999 / 20_000 * squares * 10_000 / 9999**2)


@pytest.mark.parametrize("method", ["jkn", "bootstrap"])
def test_factors_kept_by_cell_give_the_answers_of_whole_weights(monkeypatch, method):
    def weighted():
        design = DESIGN.to_replicates(method, **({"rng": 0} if method == "bootstrap" else {}))
        design = sv.adjust_nonresponse(design, "answered", classes="group")
        design = sv.rake(design, [PEOPLE[name].value_counts() for name in ("sex", "area")])
        return sv.poststratify(design.subset("x > -1"), PEOPLE.groupby("sex")["z"].sum(), x="z")

    def estimates(design):
        return (
            sv.mean(design, "status", domain="area"),
            sv.quantile(design, "y", 0.5),
            MODELS["logit"](design, "x").fit(),
            MODELS["mnlogit"](design, "sex", weighted=False).fit().hybrid_total("area"),
            sv.total(sv.trim(design, upper=20), "y"),
        )

    whole = weighted()
    monkeypatch.setattr(cell_scaled, "_SMALL_STACK", 0)
    monkeypatch.setattr(cell_scaled, "_TOTALS_AT_ONCE", 100)
    by_cell = weighted()
    assert isinstance(by_cell._sample.stack, cell_scaled.CellScaledWeights)
    for found, plain in zip(estimates(by_cell), estimates(whole), strict=True):
        assert_same(found, plain)
    assert by_cell.df == whole.df
    assert_allclose(by_cell._sample.stack.values, whole._sample.stack.values)


@pytest.mark.filterwarnings("ignore:.*rests on a single PSU")
def test_a_replicate_that_deletes_a_levels_only_row_is_noticed_among_many_rows():
    rng, rows = np.random.default_rng(0), np.arange(4000)
    data = {"y": rng.normal(size=4000), "x": rng.normal(size=4000), "psu": rows // 100}
    design = sv.SurveyDesign(data | {"rare": 1.0 * (rows == 3900)}, psu="psu").to_replicates("jk1")
    with pytest.warns(sv.errors.VarianceWarning, match="rare.* in replicates 40"):
        assert np.isfinite(sv.SurveyGLM.from_formula("y ~ x + rare", design).fit().bse["x"])


@pytest.mark.parametrize(("cells", "words"), [(10_000, "weighting cells"), (30_000, "60,000 rows")])
def test_a_step_too_large_for_a_jackknife_is_refused_before_it_starts(cells, words):
    design = sv.SurveyDesign({"cell": np.arange(60_000) % cells}).to_replicates("jk1")
    with pytest.raises(SurveyError, match=words):
        sv.poststratify(design, pd.Series(np.full(cells, 9.0)).rename_axis("cell"))


def leave_weights_unbuilt(monkeypatch):
    monkeypatch.setattr(cell_scaled, "_SMALL_STACK", 0)
    monkeypatch.setattr(linear_calibration, "_SETS_FOR_A_COLUMN", 0)


def test_a_calibrated_jackknife_of_20_000_rows_is_the_regression_without_each_row():
    rng, rows = np.random.default_rng(0), 20_000
    x = np.column_stack([np.ones(rows), rng.lognormal(size=rows)])
    y, means = x[:, 1] + rng.normal(size=rows), np.array([1, 1.7])
    design = sv.SurveyDesign({"y": y, "x": x[:, 1]}).to_replicates("jk1", mse=True)
    totals = sv.Population.from_totals({"Intercept": 1e5, "x": 1e5 * means[1]})
    with peak_memory_under(100e6):
        found = sv.mean(sv.calibrate(design, "~ x", totals), "y")
    bread = np.linalg.inv(x.T @ x)
    slopes, leverage = bread @ x.T @ y, ((x @ bread) * x).sum(axis=1)
    changes = x @ bread @ means * (y - x @ slopes) / (1 - leverage)
    assert_allclose(found.estimate, means @ slopes)
    assert_allclose(found.se**2, (rows - 1) / rows * changes @ changes)


STEPS = {
    "alone": lambda design: sv.calibrate(design, "~ x + group", PEOPLE),
    "no intercept": lambda design: sv.calibrate(design, "~ 0 + z", PEOPLE),
    "far from zero": lambda design: sv.calibrate(design, "~ I(x + 1e6)", PEOPLE),
    "after nonresponse": lambda design: sv.calibrate(
        sv.adjust_nonresponse(design, "answered", classes="sex"), "~ x", PEOPLE
    ),
    "to a first phase": lambda design: sv.calibrate(design.subset("answered"), "~ x", design),
    "twice, then a subset": lambda design: sv.calibrate(
        sv.calibrate(design, "~ x", PEOPLE), "~ z", PEOPLE
    ).subset("x > -1"),
}


@pytest.mark.parametrize("steps", STEPS.values(), ids=STEPS)
def test_multipliers_kept_by_replicate_give_the_answers_of_whole_weights(monkeypatch, steps):
    def estimates(design):
        return (
            sv.mean(design, "y", domain="area"),
            sv.total(design, "y", domain="fine"),
            sv.quantile(design, "y", 0.5),
            MODELS["mnlogit"](design, "sex", weighted=False).fit().hybrid_total("area"),
            sv.total(sv.poststratify(design, PEOPLE["sex"].value_counts()), "y"),
        )

    jackknife = design_of(SAMPLE.assign(fine=np.arange(600) % 97)).to_replicates("jkn")
    whole = steps(jackknife)
    expected = estimates(whole)
    leave_weights_unbuilt(monkeypatch)
    unbuilt = steps(jackknife)
    assert isinstance(unbuilt._sample.stack, LinearlyScaledWeights)
    for found, plain in zip(estimates(unbuilt), expected, strict=True):
        assert_same(found, plain)
    assert unbuilt.df == whole.df
    assert_allclose(unbuilt._sample.stack.values, whole._sample.stack.values, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("~ outlier", {}),
        ("~ x + I(2 * x)", {}),
        ("~ extinct", {}),
        ("~ x", {"bounds": (0.2, 3)}),
        ("~ x", {"instruments": "~ y"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Calibration gave", "ignore:.* total of .outlier")
def test_what_totals_alone_cannot_calibrate_is_solved_set_by_set(monkeypatch, formula, options):
    people = PEOPLE.assign(outlier=PEOPLE["z"].mask(PEOPLE.index == 0, 99_999_999), extinct=0.0)
    data = people[:600].assign(w=SAMPLE["w"], extinct=1.0 * (np.arange(600) < 24))
    people = people.drop(index=0)

    def weights():
        design = sv.calibrate(design_of(data).to_replicates("jkn"), formula, people, **options)
        return design._sample.stack.values

    expected = weights()
    leave_weights_unbuilt(monkeypatch)
    assert_allclose(weights(), expected, rtol=1e-13)


def test_a_replicate_that_cannot_be_calibrated_is_still_named(monkeypatch):
    leave_weights_unbuilt(monkeypatch)
    people = PEOPLE.assign(kind=np.where(PEOPLE.index == 0, "a", "b"))
    design = design_of(people[:600].assign(w=SAMPLE["w"])).to_replicates("jkn")
    with pytest.raises(SurveyError, match="cannot be met in replicate 1"):
        sv.calibrate(design, "~ x + kind", people)
