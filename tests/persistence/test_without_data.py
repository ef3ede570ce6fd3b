"""Results without their data equal the whole ones, or refuse, and their files hold no row."""

import functools
import gzip
import io
import pickle
import struct

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyWarning, VarianceWarning
from surveymodels.estimation.removal import records
from tests.estimation.kinds import KINDS, SURVEY
from tests.helpers import MODELS, POPULATION, SAMPLE, Tobit, design_of, loglinear
from tests.stored_without_data import FIXTURE, NEW_ROWS, numbers_of

ROWS = SAMPLE.iloc[:240].assign(
    name=[f"respondent {number}" for number in range(240)],
    born=pd.date_range("1950-03-07", periods=240, freq="53D"),
)
ROWS = ROWS.set_axis([f"case {number}" for number in range(240)])
DESIGN = design_of(ROWS)
UNITS = POPULATION.iloc[:1600]
NEW = NEW_ROWS.assign(name="respondent 999", born=pd.Timestamp("1980-01-01"))
TERMS = "x + np.log(z) + C(group, Sum)"
REMOVED = r"remove_data\(\)"


def saved(result):
    file = io.BytesIO()
    result.save(file, remove_data=True)
    return file.getvalue()


def loaded(result):
    content = saved(result)
    assert len(content) < 20_000
    assert_no_row_in(content)
    return pickle.loads(content)


def assert_no_row_in(content):
    assert b"respondent " not in content
    assert b"case " not in content
    for value in ROWS[["x", "z", "y", "w"]].to_numpy().ravel():
        assert struct.pack("<d", value) not in content  # as an array holds it
        assert struct.pack(">d", value) not in content  # as a list does
    assert not any(day.tobytes() in content for day in ROWS["born"].to_numpy())


def assert_same_table(one, other):
    pd.testing.assert_frame_equal(one.summary_frame(), other.summary_frame(), rtol=1e-7, atol=1e-9)


FITS = {
    "ordered": lambda: MODELS["ordered"](DESIGN, TERMS),
    "loglinear": lambda: loglinear(DESIGN),
    "cox": lambda: sv.SurveyCox.from_formula("z ~ x + group", DESIGN, status="event"),
    "areas": lambda: MODELS["linear"](DESIGN, "x + (1 | area)"),
    "replicated": lambda: MODELS["linear"](DESIGN.to_replicates("jkn"), "center(x) * group"),
    "one PSU": lambda: MODELS["linear"](DESIGN, "x + I((psu == 1) & (stratum == 1))"),
    "labels": lambda: MODELS["linear"](DESIGN, "I(name.str.len()) + I(born.dt.month)"),
    "exposure": lambda: sv.SurveyAdapter.from_formula(
        "count ~ x", DESIGN, model=sm.Poisson, exposure="z"
    ),
}


@pytest.mark.filterwarnings("ignore::surveymodels.errors.SurveyWarning")
@pytest.mark.parametrize("kind", FITS)
def test_a_fit_prints_tests_and_predicts_as_with_its_data(kind):
    whole = FITS[kind]().fit()
    bare = loaded(whole)
    assert type(bare) is type(whole)
    assert str(bare.summary()) == str(whole.summary())
    assert_allclose(bare.linearized_cov(), whole.linearized_cov())
    last_two = np.eye(len(whole.cov_params()))[-2:]
    assert_allclose(bare.wald_test(last_two).pvalue, whole.wald_test(last_two).pvalue)
    assert_allclose(bare.predict(NEW), whole.predict(NEW))
    assert_same_table(bare.get_prediction(NEW), whole.get_prediction(NEW))


def test_pooled_and_area_level_fits():
    fits = [SURVEY.linear("first", each) for each in SURVEY.completions[:2]]
    whole = sv.pool(fits)
    bare = loaded(whole)
    fits[0].remove_data()  # which must not reach the pooled fit
    assert str(bare.summary()) == str(whole.summary())
    assert_allclose(bare.wald_test(np.eye(2)).df_denom, whole.wald_test(np.eye(2)).df_denom)
    assert_same_table(bare.get_prediction(NEW), whole.get_prediction(NEW))

    means = sv.mean(SURVEY.design, "first", domain="county")
    whole = sv.FayHerriot.from_formula("y ~ 1", means).fit()
    bare = loaded(whole)
    assert str(bare.summary()) == str(whole.summary())
    assert_same_table(sv.FayHerriot.from_formula("y ~ 1", loaded(means)).fit(), whole)
    with pytest.raises(sv.SurveyError, match=REMOVED):
        bare.eblup()


def test_removal_is_in_place_and_reaches_nothing_else():
    model = MODELS["ordered"](DESIGN, "x")
    fit = model.fit()
    total = fit.hybrid_total()
    fit.use_t = False
    fit.title = "Status"
    saved(fit)
    assert len(fit.resid) == len(ROWS)

    fit.residuals = fit.resid
    with pytest.warns(DataWarning, match="'residuals' could hold rows"):
        assert fit.remove_data() is fit
    assert_no_row_in(pickle.dumps(fit))
    assert (fit.use_t, fit.title) == (False, "Status")
    assert str(summary_col([fit])) == str(summary_col([model.fit(use_t=False)]))
    assert_same_table(total, model.fit().hybrid_total())
    needs = (
        fit.predict,
        fit.hybrid_total,
        fit.get_margeff,
        lambda: fit.resid,
        lambda: fit.model.exog,
    )
    for call in (*needs, lambda: sv.pool([fit, fit]), lambda: model.fit().lr_test(fit)):
        with pytest.raises(sv.SurveyError, match=REMOVED):
            call()


class Shifted(Tobit):
    def predict(self, params, exog=None):
        return super().predict(params[: self.exog.shape[1] + 1], exog) + self.shift()

    def shift(self):
        return self.constant if self.exog_names else 0


def test_a_users_model_keeps_only_what_predict_reads():
    model = Shifted.from_formula("y ~ x", DESIGN)
    model.constant = 2.0
    model.oldest = ROWS["name"].iloc[0]
    model.rows = ROWS
    whole = model.fit()
    assert_same_table(loaded(whole).get_prediction(NEW), whole.get_prediction(NEW))


class Centred(Tobit):
    def predict(self, params, exog=None):
        return super().predict(params, exog) - self.endog.max()


def relative(values):
    return values / ROWS["z"].sum()


@pytest.mark.parametrize(
    ("model", "term", "cause"),
    [
        (sv.SurveyGLM, "I(x - x.min())", "depends on other rows"),
        (sv.SurveyGLM, "I(x - ROWS.z.mean())", "'ROWS' seems to hold rows"),
        (sv.SurveyGLM, "relative(x)", "'relative' seems to hold rows"),
        (Centred, "x", "Centred seems to read rows"),
    ],
)
def test_predictions_that_need_rows_are_given_up_when_saving(model, term, cause):
    whole = model.from_formula(f"y ~ {term}", DESIGN).fit()
    with pytest.warns(DataWarning, match=cause):
        bare = loaded(whole)
    assert_same_table(bare, whole)
    with pytest.raises(sv.SurveyError, match=cause):
        bare.predict(NEW)


def test_cautions_do_not_quote_rows():
    fit = MODELS["linear"](DESIGN, "z").fit()
    with pytest.warns(DataWarning, match=f"{ROWS['z'].max():.6g}"):
        total = fit.greg_total(population=UNITS.assign(z=UNITS["z"] * 1000))
    assert f"{ROWS['z'].max():.6g}".encode() not in saved(total)
    assert "implies a mean" in loaded(total).remarks[0]

    outcome = ROWS["y"].where(ROWS["answered"]).mask(ROWS.index == "case 7", 90)
    with pytest.warns(SurveyWarning) as caught:
        fit = sv.NonignorableResponseModel.from_formula(
            "y ~ x", DESIGN.assign(y=outcome), response="~ y", outcome="normal"
        ).fit()
    assert any("case 7" in str(warning.message) for warning in caught)
    assert "An outlier" in " ".join(str(pickle.loads(saved(fit)).summary()).split())
    assert b"case 7" not in saved(fit)


@pytest.mark.filterwarnings("ignore::surveymodels.errors.SurveyWarning")
@pytest.mark.parametrize(
    "kind", ["quantile", "crosstab", "greg of a class", "two surveys", "pooled"]
)
def test_estimates_print_and_combine_as_with_their_data(kind):
    whole = KINDS[kind](SURVEY, "first")
    bare = pickle.loads(saved(whole))
    assert type(bare) is type(whole)
    assert str(bare) == str(whole)
    weights = np.linspace(-1, 2, len(whole.se))
    assert_same_table(bare.contrast(weights), whole.contrast(weights))
    assert_same_table((bare / bare.sum(0)).remove_data(), whole / whole.sum(0))


@functools.cache
def cell_totals(kind):
    design = design_of(ROWS.assign(part=np.arange(len(ROWS)) % 7 % 2))
    if kind == "jackknife":
        design = design.to_replicates("jkn")
    if kind == "supplied":
        weights = design.to_replicates("jkn").weights_frame().iloc[:, 1:]
        design = sv.ReplicateDesign(
            design.data, weights="w", repweights=weights, method="other", scale=0.75
        )
    whole = sv.total(design, "y", domain=["psu", "part"])
    return whole, loaded(whole)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.sampled_from(["linearized", "jackknife", "supplied"]),
    st.lists(st.integers(-1, 1), min_size=8, max_size=8).filter(any),
)
def test_any_contrast_has_the_error_and_df_that_the_sample_gives(kind, weights):
    whole, bare = cell_totals(kind)
    assert_same_table(bare.contrast(np.array(weights)), whole.contrast(np.array(weights)))


def test_without_replicates_a_nonlinear_function_is_linearized_and_says_so():
    whole, bare = cell_totals("jackknife")
    shares = bare.proportions()
    slopes = (np.eye(8) - shares.estimate.to_numpy()[:, None]) / whole.estimate.sum()
    assert_allclose(shares.cov(), slopes @ whole.cov().to_numpy() @ slopes.T, atol=1e-12)
    for each in (shares, loaded(shares)):
        assert each.notes.str.contains("the replicates were removed").all()

    fit = MODELS["logit"](DESIGN.to_replicates("jkn"), "x").fit()
    linear = fit.get_prediction(NEW, which="linear")
    predicted = loaded(fit).get_prediction(NEW)
    assert_allclose(predicted.se, linear.se * predicted.estimate * (1 - predicted.estimate))
    assert predicted.notes.str.contains("the replicates were removed").all()
    assert_same_table(loaded(fit).get_prediction(NEW, which="linear"), linear)


def test_estimates_of_one_sample_never_count_as_independent():
    first = sv.mean(DESIGN, "y")
    second = sv.mean(design_of(ROWS.assign(more=1)), "z")
    for other in (second, second.independent(), loaded(second), loaded(second.independent())):
        with pytest.raises(sv.SurveyError, match="share a sample"):
            loaded(first) - other

    other_survey = sv.mean(SURVEY.other, "z")
    with pytest.raises(sv.SurveyError, match="different samples"):
        loaded(first) - other_survey
    independent = other_survey.independent()
    assert_same_table(loaded(first) - loaded(independent), first - independent)
    with pytest.raises(sv.SurveyError, match=REMOVED):
        sv.pool([loaded(first), loaded(first)])


def test_totals_without_data_serve_as_controls():
    other = sv.SurveyDesign(POPULATION.iloc[-200:].assign(w=8), weights="w")
    totals = sv.total(other, "sex")
    bare, whole = (sv.total(sv.poststratify(DESIGN, t), "y") for t in (loaded(totals), totals))
    assert_same_table(bare, whole)
    with pytest.raises(sv.SurveyError, match="share a sample"):
        sv.total(sv.rake(DESIGN, [loaded(totals), loaded(sv.total(other, "group"))]), "y")


def test_domains_that_are_not_selected_leave_no_numbers():
    fit = MODELS["logit"](DESIGN, "x").fit()
    totals = fit.greg_total("group", population=UNITS)
    content = saved(totals[["a", "b"]])
    synthetic = fit.synthetic_total("group", population=UNITS)
    assert struct.pack("<d", totals.estimate["a"]) in content
    for left_out in (totals.estimate["c"], synthetic.estimate["c"]):
        assert struct.pack("<d", left_out) not in content


def test_too_many_entries_keep_only_their_standard_errors(monkeypatch):
    monkeypatch.setattr(records, "_MOST_WITH_COVARIANCE", 3)
    whole = sv.mean(DESIGN, "y", domain="area")
    with pytest.warns(VarianceWarning, match="only their standard errors"):
        bare = loaded(whole)
    assert_same_table(bare[[1, 3]] * 100, whole[[1, 3]] * 100)
    for call in (bare.sum, bare.cov, bare.equality_test, bare[[1, 3]].remove_data().sum):
        with pytest.raises(sv.SurveyError, match="not their covariance"):
            call()


def test_what_is_by_row_or_reads_the_distribution_is_refused():
    with pytest.raises(sv.SurveyError, match="microdata themselves"):
        MODELS["linear"](DESIGN, "x").fit().get_prediction().remove_data()
    with pytest.raises(sv.SurveyError, match=r"alpha=0\.1, 0\.05, 0\.01"):
        sv.quantile(DESIGN, "y", 0.5).remove_data().conf_int(0.2)
    ratio = loaded(sv.sequential_ratio(DESIGN, "y", "z", POPULATION.groupby("group")["z"].sum()))
    with pytest.raises(sv.SurveyError, match=REMOVED):
        _ = ratio.stage_weights


def test_plots_draw_the_kept_estimates():
    design = DESIGN.assign(years=(3 * ROWS["z"]).round())
    curve = loaded(sv.survival(design, "years", "event"))
    assert curve.at_risk.iloc[0] == len(ROWS)
    with pytest.raises(sv.SurveyError, match=REMOVED):
        curve.logrank_test()
    assert_allclose(curve.plot().lines[0].get_ydata()[1:], curve.estimate)
    histogram = loaded(sv.histogram(DESIGN, "y"))
    assert_allclose([bar.get_height() for bar in histogram.plot().patches], histogram.estimate)


@pytest.mark.filterwarnings("ignore:bs", "ignore:numpy.core:DeprecationWarning")
def test_files_of_format_3_still_open():
    for name, (numbers, content) in pickle.loads(gzip.decompress(FIXTURE.read_bytes())).items():
        assert_allclose(numbers_of(pickle.loads(content)), numbers, 1e-6, 1e-8, err_msg=name)
