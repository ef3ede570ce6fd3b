"""Rows are not the units: frequencies equal expanded rows, and a cluster's rows may be split."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.design.weights.stack import SETS_AT_ONCE
from surveymodels.errors import DataWarning, VarianceWarning
from tests.helpers import MODELS, POPULATION, assert_same, loglinear

_RANDOM = np.random.RandomState(0)
UNITS = POPULATION.iloc[:1500].assign(
    county=np.arange(1500) % 7,
    y=lambda d: d["y"] + d["county"] / 2,
    time=lambda d: np.ceil(30 - d["y"]).clip(1),
    instrument=lambda d: d["x"] + _RANDOM.normal(size=1500),
    amount=lambda d: d["y"].where(d["answered"]),
)
TABLE = UNITS.iloc[:120].assign(
    n=lambda d: 1 + d.index % 3 + 3 * (d["x"] > 1),
    w=_RANDOM.uniform(3, 6.5, 120),
    person=np.arange(120),
)
ROWS = TABLE.loc[TABLE.index.repeat(TABLE["n"])].reset_index(drop=True)
WEAK_RESPONSE_MODEL = pytest.mark.filterwarnings(
    "ignore::surveymodels.errors.IdentificationWarning", "ignore:The fpc"
)
MARGINS = [UNITS[name].value_counts() for name in ("sex", "group")]


def _declared(data, **more):
    return sv.SurveyDesign(data, weights="w", strata="stratum", fpc=500, **more)


PAIRS = {
    "frequencies": (_declared(TABLE, freq="n"), _declared(ROWS)),
    "split rows": (
        _declared(TABLE.assign(w=TABLE["w"] * TABLE["n"])),
        _declared(ROWS, psu="person"),
    ),
}


class Robust(sv.SurveyEstimatingModel):
    def score_obs(self, params):
        return self.exog * np.arcsinh(self.endog - self.exog @ params)[:, None]


def _fitted(model, terms="x + sex"):
    return lambda design: model(design, terms).fit()


def _after(step, *arguments, **keywords):
    return lambda design: sv.total(step(design, *arguments, **keywords), "y", domain="sex")


def _cox(design, ties):
    return sv.SurveyCox.from_formula("time ~ x", design, status="event", ties=ties).fit()


def _selection(design):
    model = sv.NonignorableResponseModel.from_formula(
        "amount ~ x + sex", design, response="~ amount", outcome="normal"
    )
    return model.fit(starts=1)


def _fay_herriot(design):
    return sv.FayHerriot.from_formula("y ~ 1", sv.mean(design, "y", domain="county")).fit().eblup()


# These depend on a cluster's rows through their weighted totals alone.
OF_TOTALS = {
    **{name: _fitted(model) for name, model in MODELS.items()},
    "own equation": lambda d: Robust.from_formula("x ~ z", d).fit(),
    "instruments": lambda d: sv.SurveyIV.from_formula("y ~ [x ~ instrument]", d).fit(),
    "log-linear": lambda d: loglinear(d).fit().hybrid_total("sex"),
    "normal selection": _selection,
    "Breslow": lambda d: _cox(d, "breslow"),
    "Fay-Herriot": _fay_herriot,
    "quantile": lambda d: sv.quantile(d, "y", [0.25, 0.5], domain="sex"),
    "correlation": lambda d: sv.correlation(d, "y", "x"),
    "survival": lambda d: sv.survival(d, "time", "event", at=[12, 15]),
    "rake": _after(sv.rake, MARGINS),
    "poststratify": _after(sv.poststratify, MARGINS[1]),
    "calibrate": _after(sv.calibrate, "~ x", UNITS, method="raking"),
    "classes": _after(sv.adjust_nonresponse, "answered", classes="group"),
    "propensity": _after(sv.adjust_nonresponse, "answered", formula="~ x"),
    "second phase": _after(sv.two_phase, "answered", strata="group"),
    "independent second phase": _after(sv.two_phase, "answered", probs=0.7),
}
# These take each row as a unit, or as that many units.
OF_UNITS = {
    "Efron": lambda d: _cox(d, "efron"),
    "variance": lambda d: sv.variance(d, "y", domain="county"),
    "histogram": lambda d: sv.histogram(d, "y"),
    "normalize": _after(sv.normalize),
    "trim": _after(sv.trim, upper=6),
    "winsorize": _after(sv.winsorize, "y"),
    "loess": _after(sv.smooth_weights, "x"),
    "model of weights": _after(sv.smooth_weights, "~ x"),
    "centred term": _fitted(MODELS["linear"], "I(x - x.mean()) + z.rank()"),
    "classes of a term": _fitted(MODELS["linear"], "pd.qcut(x, 3)"),
}


def _assert_alike(one, other):
    assert_same(one, other, rtol=1e-5)
    if hasattr(one, "params"):
        assert one.df_resid == other.df_resid


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize("name", OF_TOTALS | OF_UNITS)
def test_frequencies_equal_expanded_rows(name, recwarn):
    tabled, expanded = map((OF_TOTALS | OF_UNITS)[name], PAIRS["frequencies"])
    cautions = [str(caution.message) for caution in recwarn]
    assert cautions[: len(cautions) // 2] == cautions[len(cautions) // 2 :]
    _assert_alike(tabled, expanded)
    assert_allclose(tabled.conf_int(), expanded.conf_int(), rtol=1e-4, atol=1e-6)


@WEAK_RESPONSE_MODEL
@pytest.mark.parametrize("name", OF_TOTALS)
def test_a_units_weight_may_be_divided_among_several_rows(name):
    _assert_alike(*map(OF_TOTALS[name], PAIRS["split rows"]))


@pytest.mark.parametrize(
    ("name", "psu"),
    [("linear", None), ("linear", "psu"), ("logit", None)],
)
def test_area_errors_of_frequencies_are_those_of_expanded_rows(name, psu):
    designs = _declared(TABLE, freq="n", psu=psu), _declared(ROWS, psu=psu)
    tabled, expanded = map(_fitted(MODELS[name], "x + (1 | county)"), designs)
    assert_same(tabled.area_effects(), expanded.area_effects(), rtol=1e-4)
    totals = [fit.prediction_total("county", population=UNITS) for fit in (tabled, expanded)]
    assert_allclose(totals[0].conf_int(), totals[1].conf_int(), rtol=1e-4)
    assert_allclose(tabled.check_areas().statistic, expanded.check_areas().statistic, rtol=1e-4)


def test_area_totals_hold_over_several_batches_of_replicates():
    designs = [_declared(ROWS[:150]), _declared(ROWS[:150]).to_replicates("jkn")]
    assert len(designs[1].rscales) > SETS_AT_ONCE
    fits = map(_fitted(MODELS["linear"], "x + (1 | county)"), designs)
    assert_same(*(fit.hybrid_total("county") for fit in fits), rtol=1e-6)


@WEAK_RESPONSE_MODEL
def test_the_test_of_instruments_counts_frequencies():
    tabled, expanded = (_selection(design).instrument_test() for design in PAIRS["frequencies"])
    assert_allclose(tabled.statistic, expanded.statistic)


def test_the_plot_of_weights_has_the_quartiles_of_units():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = sv.weight_report(PAIRS["frequencies"][0]).plot(figure.subplots())
    whiskers, box, median = (line.get_xdata() for line in ax.lines)
    expected = np.percentile(ROWS["w"] / ROWS["w"].mean(), [0, 100, 25, 75, 50])
    assert_allclose(np.r_[whiskers, box, median], expected)


def test_a_term_that_reads_the_frequencies_is_evaluated_on_the_table():
    linear = functools.partial(MODELS["linear"], PAIRS["frequencies"][0])
    assert_same(linear("I(x - np.average(x, weights=n))").fit(), linear("center(x)").fit())


def test_a_term_that_tells_identical_units_apart_is_reported():
    with pytest.warns(DataWarning, match="counts each of them once"):
        MODELS["linear"](PAIRS["frequencies"][0], "x.cumsum()")


@pytest.mark.parametrize("method", ["brr", "fay", "jk2"])
def test_half_samples_in_which_identical_units_cancel_are_reported(method):
    design = sv.SurveyDesign(pd.DataFrame({"y": [0, 1], "n": [60, 41]}), freq="n")
    with pytest.warns(VarianceWarning, match="100 of the 101 units cancel"):
        design.to_replicates(method)


def test_a_jackknife_is_centred_on_the_mean_of_every_units_replicate():
    designs = (design.to_replicates("jkn", mse=False) for design in PAIRS["frequencies"])
    assert_same(*(sv.ratio(design, "y", "z") for design in designs))
