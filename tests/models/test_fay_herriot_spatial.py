"""The spatial area-level model, against its definition in dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import surveymodels as sv
from surveymodels.errors import BoundaryWarning, DataWarning
from tests.helpers import assert_same
from tests.studies import fay_herriot as study

PAIRS = study.grid_pairs(7, 8)
AREAS = study.spatial_areas(np.random.default_rng(1), PAIRS, 58, rho=0.7)  # with two islands
ADJACENT = np.zeros((58, 58))
ADJACENT[PAIRS["area"], PAIRS["neighbor"]] = ADJACENT[PAIRS["neighbor"], PAIRS["area"]] = 1
SAMPLED = AREAS["y"].notna().to_numpy()
X = np.c_[np.ones(58), AREAS["x"]]


def model(neighbors, areas=AREAS):
    return sv.FayHerriot.from_formula("y ~ x", areas, variance="v", neighbors=neighbors)


@pytest.fixture(scope="module")
def res():
    return model(PAIRS).fit()


def covariances(theta):
    """Return that of all the effects, and that of the direct estimates."""
    weights = ADJACENT / np.maximum(ADJACENT.sum(axis=1), 1)[:, None]
    spread = np.linalg.inv(np.eye(58) - theta[1] * weights)
    g = theta[0] * spread @ spread.T
    return g, g[SAMPLED][:, SAMPLED] + np.diag(AREAS["v"][SAMPLED])


def slopes(function, theta, step=1e-4):
    steps = step * np.eye(2)
    return np.array([function(theta + h) - function(theta - h) for h in steps]) / (2 * step)


def test_the_fit_and_its_errors_are_as_defined(res):
    theta = np.array([res.cov_re.iloc[0, 0], res.rho])
    x, y = X[SAMPLED], AREAS["y"][SAMPLED].to_numpy()

    def projection(v):
        inverse = np.linalg.inv(v)
        return inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)

    def restricted(theta):
        v = covariances(theta)[1]
        logdets = np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(v, x))[1]
        return -(logdets + y @ projection(v) @ y) / 2

    def gain(theta):
        g, v = covariances(theta)
        return g[:, SAMPLED] @ np.linalg.inv(v)

    assert_allclose(res.llf, restricted(theta))
    assert_allclose(slopes(restricted, theta), 0, atol=5e-3)
    g, v = covariances(theta)
    cov = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    params = cov @ x.T @ np.linalg.solve(v, y)
    assert_allclose(res.aic, 8 - 2 * stats.multivariate_normal(x @ params, v).logpdf(y))
    assert_allclose(res.resid_pearson[SAMPLED], (y - x @ params) / np.sqrt(v.diagonal()))

    scores = projection(v) @ slopes(lambda at: covariances(at)[1], theta)
    theta_cov = np.linalg.inv(np.einsum("jab,kba->jk", scores, scores) / 2)
    left = np.eye(58) - gain(theta) @ np.eye(58)[SAMPLED]
    gain_slopes = slopes(gain, theta)
    curvature = slopes(lambda at: slopes(lambda near: covariances(near)[0], at), theta)
    g1 = np.diag(left @ g)
    g2 = np.diag(left @ X @ cov @ X.T @ left.T)
    g3 = np.einsum("jk,jia,kia->i", theta_cov, gain_slopes @ v, gain_slopes)
    g4 = np.diag(left @ np.tensordot(theta_cov, curvature) @ left.T) / 2
    found = res.eblup()
    assert_allclose(found.estimate, X @ params + gain(theta) @ (y - x @ params))
    assert_allclose(found.se**2, g1 + g2 + 2 * g3 - g4, rtol=1e-5)
    assert found.cov().iloc[3, 4] > 0.1 * found.se[3] * found.se[4]  # they are neighbours


@pytest.mark.slow
def test_every_form_of_neighbors_gives_one_fit(res):
    names = np.array([f"area {number}" for number in range(58)])
    order = np.random.default_rng(0).permutation(58)
    labelled = pd.DataFrame(ADJACENT, names, names)
    forms = [
        sparse.csr_matrix(3 * ADJACENT),
        labelled.iloc[order, ::-1],
        labelled.iloc[order, order].reset_index(drop=True),
        pd.DataFrame(names[np.argwhere(ADJACENT)]),  # each pair twice
    ]
    for form in forms:
        assert_allclose(model(form, AREAS.set_axis(names)).fit().llf, res.llf)


@pytest.mark.slow
def test_a_matrix_follows_the_rows_of_the_covariates():
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(58), 20)
    rows = {"area": area, "y": AREAS["truth"].to_numpy()[area] + rng.normal(0, 3, len(area))}
    direct = sv.mean(sv.SurveyDesign(rows), "y", domain="area")
    order = rng.permutation(58)
    covariates = AREAS[["x"]].rename_axis("area").iloc[order]
    found = study.eblup(direct, covariates, neighbors=ADJACENT[order][:, order])
    assert_same(found, study.eblup(direct, covariates, neighbors=PAIRS))


def test_an_exact_area_stays_and_a_fit_is_stored(res):
    with pytest.warns(DataWarning, match="count as exact"):
        found = model(PAIRS, AREAS.assign(v=np.r_[0, AREAS["v"][1:]])).fit().eblup()
    assert (found.estimate[0], found.se[0]) == (AREAS["y"][0], 0)
    assert (found.se[1:] > 0.3).all()
    assert pickle.loads(pickle.dumps(res)).remove_data().rho == res.rho


@pytest.mark.slow
def test_the_ends_of_the_range_are_reported():
    on_the_line = model(PAIRS, AREAS.assign(y=AREAS["x"] + 0.01 * np.sin(np.arange(58)))).fit()
    assert np.isnan(on_the_line.rho) and "zero" in on_the_line.eblup().remarks[0]
    with pytest.warns(BoundaryWarning, match="rho is at the end"):
        trend = model(PAIRS, AREAS[:56].assign(y=np.arange(56) // 8)).fit()
    assert np.isfinite(trend.eblup().se).all()
