"""The area-level model, against its definition in dense algebra."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import surveymodels as sv
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError, VarianceWarning
from surveymodels.persistence import storage
from tests.helpers import assert_same

R = json.loads((Path(__file__).parents[1] / "reference" / "fay_herriot.json").read_text())
RNG = np.random.RandomState(0)
AREAS = pd.DataFrame({"x": RNG.normal(size=30), "v": RNG.uniform(0.3, 2, 30)})
AREAS["y"] = 1 + AREAS["x"] + RNG.normal(size=30) * np.sqrt(1 + AREAS["v"])


def fit(areas):
    return sv.FayHerriot.from_formula("y ~ x", areas, variance="v").fit()


def test_the_fit_is_reml_with_prasad_and_raos_error():
    x, y, v = np.c_[np.ones(30), AREAS["x"]], AREAS["y"].to_numpy(), AREAS["v"].to_numpy()

    def solved(between):
        cov = np.linalg.inv(x.T / (between + v) @ x)
        return cov @ (x.T @ (y / (between + v))), cov

    def deviance(between):
        params, cov = solved(between)
        squares = (y - x @ params) ** 2 / (between + v)
        return (np.log(between + v) + squares).sum() - np.linalg.slogdet(cov)[1]

    between = optimize.minimize_scalar(deviance, (0.5, 1), tol=1e-10).x
    (params, cov), share = solved(between), between / (between + v)
    of_between = v**2 / (between + v) ** 3 * 2 / ((between + v) ** -2).sum()
    mse = share * v + (1 - share) ** 2 * np.diag(x @ cov @ x.T) + 2 * of_between
    res = fit(AREAS)
    assert_allclose(res.cov_re, between, rtol=1e-6)
    assert_allclose(res.bse, np.sqrt(cov.diagonal()), rtol=1e-6)
    assert_allclose(res.eblup().estimate, share * y + (1 - share) * (x @ params), rtol=1e-6)
    assert_allclose(res.eblup().se, np.sqrt(mse), rtol=1e-6)


def test_unsampled_areas_are_synthetic_and_exact_ones_stay():
    areas = AREAS.copy()
    areas.loc[0, ["y", "v"]], areas.loc[1, "v"] = np.nan, 0
    with pytest.warns(DataWarning, match="sampling variance is 0"):
        res = fit(areas)
    found = res.eblup()
    assert_allclose(found.estimate[:2], [res.fittedvalues[0], areas["y"][1]])
    assert found.se[0] ** 2 > res.cov_re.iloc[0, 0] and found.se[1] == 0
    assert "synthetic" in found.notes[0]


def test_direct_estimates_are_improved(api):
    direct = sv.mean(sv.SurveyDesign(api.simple, fpc="fpc"), "api00", domain="cname")
    counties = api.population.groupby("cname")[["meals", "api00"]].mean()
    model = sv.FayHerriot.from_formula("api00 ~ meals", direct, covariates=counties[["meals"]])
    found = model.fit().eblup()
    errors = [(r.estimate - counties["api00"])[direct.se.index].std() for r in (found, direct)]
    assert errors[0] < 0.7 * errors[1]
    assert (found.se > 0).all() and found.notes.str.contains("pooled").any()


@pytest.mark.parametrize(
    ("areas", "message"),
    [
        (AREAS.assign(v=-1.0), "negative"),
        (AREAS.assign(v=np.nan), "missing"),
        (AREAS[:3], "too few"),
        (AREAS.assign(x=2.0), "collinear"),
    ],
)
def test_bad_areas_are_refused(areas, message):
    with pytest.raises(SurveyError, match=message):
        fit(areas)


def test_the_criteria_have_metafors_likelihood():
    res = fit(R["areas"])
    assert_allclose(res.cov_re, R["normal"]["variance"], rtol=1e-6)
    assert_allclose(res.eblup().estimate, R["normal"]["eblup"], rtol=1e-5)
    deviance = -2 * R["normal"]["llf"]
    assert_allclose([res.aic, res.bic], [deviance + 6, deviance + 3 * np.log(40)], rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"n": "n"}, pytest.param({"n": "n", "link": "logit"}, marks=pytest.mark.slow)]
)
def test_a_new_area_is_predicted_as_an_unsampled_one(options):
    areas = pd.DataFrame(R["areas"]).eval("y = cases / n").eval("v = (y + 0.01) / n")
    areas.loc[37:, ["y", "v", "n"]] = np.nan

    def fitted(rows):
        return sv.FayHerriot.from_formula("y ~ x", rows, variance="v", **options).fit()

    expected = fitted(areas).eblup()
    res = fitted(areas[:37])
    new = res.get_prediction(areas[37:])
    assert_allclose(new.cov(), expected.cov().iloc[37:, 37:], rtol=1e-6)
    assert_allclose(res.predict(areas[37:]), expected.estimate[37:])
    assert_same(res.eblup().sum() + new.sum(), expected.sum())
    assert_allclose((new - res.get_prediction(areas[37:])).se, 0, atol=1e-12)
    first, second = res.get_prediction(areas[37:38]), res.get_prediction(areas[38:])
    assert_same(first.sum() + second.sum(), new.sum())
    assert new.notes.str.contains("synthetic").all()

    bare = pickle.loads(pickle.dumps(fitted(areas[:37]).remove_data()))
    assert_allclose(bare.predict(areas[37:]), new.estimate)
    assert (bare.aic, bare.bic) == (res.aic, res.bic)
    assert_same(pickle.loads(pickle.dumps(new)), new)


def test_an_offset_has_the_coefficient_one():
    areas = AREAS.assign(z=np.linspace(0, 3, 30))
    res = sv.FayHerriot.from_formula("y ~ x + offset(2 * z)", areas, variance="v").fit()
    shifted = fit(areas.eval("y = y - 2 * z"))
    assert_allclose(res.params, shifted.params)
    assert_same(res.eblup(), shifted.eblup() + 2 * areas["z"])
    assert_allclose(res.predict({"x": [1], "z": [4]}), shifted.predict({"x": [1]}) + 8)


def test_exact_areas_do_not_flatten_the_others():
    areas = AREAS.assign(y=1 + 0.3 * np.sin(np.arange(30)), v=np.r_[0, AREAS["v"][1:]])
    with pytest.warns(DataWarning, match="sampling variance is 0"):
        found = sv.FayHerriot.from_formula("y ~ 1", areas, variance="v").fit().eblup()
    without = sv.FayHerriot.from_formula("y ~ 1", areas[1:], variance="v").fit().eblup()
    assert (found.estimate[0], found.se[0]) == (1, 0)
    assert_allclose(found.se[1:], without.se)
    assert "left out of the fit" in found.remarks[0]


def test_a_variance_of_rounding_error_is_reported_as_exact():
    with pytest.warns(DataWarning, match="sampling variance is 0 at 0,"):
        assert "exact" in fit(AREAS.assign(v=np.r_[1e-33, AREAS["v"][1:]])).eblup().notes[0]


@pytest.fixture(scope="module")
def schools(api):
    design = sv.SurveyDesign(api.simple, fpc="fpc")
    res = sv.SurveyGLM.from_formula("api00 ~ meals", design, population=api.population).fit()
    return design, res, api.population.groupby("cname")[["meals"]].mean()


def of_counties(direct, counties, **options):
    return sv.FayHerriot.from_formula("y ~ meals", direct, covariates=counties, **options)


def test_synthetic_entries_are_not_direct(schools):
    _, res, counties = schools
    greg = res.greg_total("cname").per_unit()
    sampled = greg[greg.n.index[greg.n > 0].tolist()]
    for direct in (greg, res.greg_total("cname").per_unit().remove_data()):
        assert of_counties(direct, counties).fit().nobs == 38
    assert_same(*(of_counties(direct, counties).fit().eblup() for direct in (greg, sampled)))


@pytest.mark.parametrize("method", ["synthetic_total", "prediction_total", "hybrid_total"])
def test_estimates_from_a_model_are_refused(schools, method):
    _, res, counties = schools
    with pytest.raises(SurveyError, match="come from a model"):
        of_counties(getattr(res, method)("cname"), counties)


def test_a_sampled_area_without_an_estimate_is_reported(schools):
    design, _, counties = schools
    design = design.assign(tested=lambda rows: rows["enroll"] * (rows["cname"] != "Kern"))
    direct = sv.ratio(design, "api00", "tested", domain="cname")
    with pytest.warns(MissingDataWarning, match="no direct estimate for 'Kern'"):
        found = of_counties(direct, counties).fit().eblup()
    assert "sampled, but" in found.notes["Kern"]


def test_totals_keep_their_variances_and_can_be_benchmarked(schools):
    design, _, counties = schools
    direct = sv.total(design, "enroll", domain="cname")
    with pytest.warns(VarianceWarning, match="taken as known"):
        found = of_counties(direct, counties).fit().eblup()
    assert_same(found, of_counties(direct, counties, smooth=False).fit().eblup())
    assert_allclose(found.benchmark(4e6).sum().estimate, 4e6)


def test_a_model_stored_before_smoothing_keeps_its_variances(schools):
    design, _, counties = schools
    direct = sv.mean(design, "api00", domain="cname")
    call = "FayHerriot.from_formula", ("y ~ meals", direct), {"covariates": counties}
    earlier = storage.restore(3, None, *call)
    assert_same(earlier.fit(), of_counties(direct, counties, smooth=False).fit())
    smoothed = of_counties(direct, counties)
    assert_same(pickle.loads(pickle.dumps(smoothed)).fit(), smoothed.fit())
