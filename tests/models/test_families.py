"""A GLM follows what a family's link and variance function do, whatever their classes."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import integrate, special, stats

import surveymodels as sv
from surveymodels.errors import DataWarning, NotInModelError, SurveyError
from tests.helpers import FAMILIES

LINKS = FAMILIES.links
VARIANCES = FAMILIES.varfuncs


def _rows(n=80):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=n)
    rows = pd.DataFrame({"x": x, "z": rng.uniform(size=n), "area": np.arange(n) % 8})
    rows["event"] = 1.0 * (rng.uniform(size=n) < 0.25 + 0.4 * x)
    rows["count"] = 1.0 * rng.poisson(1 + 2 * x)
    rows["amount"] = rng.gamma(4, (1 + x) / 4)
    rows["share"] = rng.beta(3 + 3 * x, 5)
    return rows


ROWS = _rows()


def glm(formula, family, rows=ROWS):
    return sv.SurveyGLM.from_formula(formula, rows, family=family).fit()


def with_variance(family, variance):
    family.variance = variance
    return family


class Wedderburn(VARIANCES.VarianceFunction):
    """It inherits a ``deriv`` of zero."""

    def __call__(self, mu):
        return (mu * (1 - mu)) ** 2


class Logit(LINKS.Logit):
    """It has the logit's name and ``inverse_deriv``, but levels off at 0.9."""

    def __call__(self, p):
        return 2 * special.logit(p / 0.9)

    def inverse(self, z):
        return 0.9 * special.expit(z / 2)

    def deriv(self, p):
        return 2 / (p * (1 - p / 0.9))


OWN = {
    "wedderburn": ("share", with_variance(FAMILIES.Binomial(), Wedderburn())),
    "gaussian with mu": ("count", with_variance(FAMILIES.Gaussian(), VARIANCES.mu)),
    "zeros under a root": ("count", with_variance(FAMILIES.Poisson(), lambda mu: 2 * mu**1.5)),
    "kinked": ("count", with_variance(FAMILIES.Poisson(), lambda mu: np.maximum(mu, 2))),
    "link": ("event", FAMILIES.Binomial(Logit())),
    "distribution": ("event", FAMILIES.Binomial(LINKS.CDFLink(stats.t(4)))),
}


@pytest.mark.parametrize("name", OWN)
def test_own_functions_give_statsmodels_fit_the_sandwich_and_the_integrated_deviance(name):
    outcome, family = OWN[name]
    res = glm(f"{outcome} ~ x", family)
    expected = smf.glm(f"{outcome} ~ x", ROWS, family=family).fit(tol=1e-13)
    np.testing.assert_allclose(res.params, expected.params, rtol=1e-5)

    x, y, mean = expected.model.exog, ROWS[outcome].to_numpy(), res.mu
    slope = 1 / family.link.deriv(mean)
    scores = x * ((y - mean) * slope / family.variance(mean))[:, None]
    bread = np.linalg.inv(x.T * (slope**2 / family.variance(mean)) @ x)
    np.testing.assert_allclose(res.cov_params(), bread @ scores.T @ scores @ bread * 80 / 79)

    model, params = res.model, res.params.to_numpy()
    differences = [model.score(params + h) - model.score(params - h) for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(model.hessian(params), np.array(differences) / 2e-6, rtol=1e-5)

    for row in np.r_[0:3, y.argmin()]:
        half, _ = integrate.quad(
            lambda t, y=y[row]: (y - t) / family.variance(t), mean[row], y[row]
        )
        assert res.resid_deviance[row] ** 2 == pytest.approx(2 * half, rel=1e-6)


def test_a_quasi_likelihood_says_that_it_has_no_likelihood():
    family = with_variance(FAMILIES.Binomial(), Wedderburn())
    res = glm("share ~ x", family)
    assert "variance Wedderburn" in str(res.summary())
    assert res.scale == pytest.approx((res.resid_pearson**2).mean())
    for name in ("llf", "aic"):
        with pytest.raises(NotInModelError, match="quasi-likelihood"):
            getattr(res, name)
    with pytest.raises(SurveyError, match="area effect needs a likelihood"):
        glm("share ~ x + (1 | area)", family)
    with pytest.raises(SurveyError, match="not nested"):
        glm("share ~ x + z", FAMILIES.Binomial()).lr_test(res)
    with pytest.raises(SurveyError, match="not the same model"):
        sv.pool([res, glm("share ~ x", FAMILIES.Binomial())])


def test_an_infinite_deviance_is_refused_and_its_differences_still_compare_models():
    family = FAMILIES.Tweedie(var_power=2)
    small, large = glm("count ~ x", family), glm("count ~ x + z", family)
    with pytest.raises(NotInModelError, match="deviance is infinite"):
        _ = small.deviance
    quasi = [(-ROWS["count"] / res.mu - np.log(res.mu)).sum() for res in (small, large)]
    expected = 2 * (quasi[1] - quasi[0]) / large.scale
    assert large.lr_test(small).statistic == pytest.approx(expected)


def test_a_link_is_not_known_by_its_name():
    with pytest.raises(SurveyError, match="logit link"):
        glm("event ~ x", FAMILIES.Binomial(Logit())).odds_ratios()


def test_a_subclass_keeps_its_own_likelihood():
    class Shifted(FAMILIES.Poisson):
        def loglike_obs(self, *args, **keywords):
            return super().loglike_obs(*args, **keywords) - 1

    plain = glm("count ~ x", FAMILIES.Poisson())
    assert glm("count ~ x", Shifted()).llf == pytest.approx(plain.llf - 80)


def test_a_subclass_whose_weights_would_be_ignored_is_refused():
    class Flat(FAMILIES.Poisson):
        def weights(self, mu):
            return np.ones(len(mu))

    with pytest.raises(SurveyError, match=r"Flat.weights\(\) differs"):
        glm("count ~ x", Flat())


def test_trials_that_statsmodels_leaves_in_a_family_are_neither_read_nor_removed():
    used = FAMILIES.Binomial()
    counts = np.c_[ROWS["count"], 12 - ROWS["count"]]
    exog = sm.add_constant(ROWS["x"].to_numpy())
    expected = sm.GLM(counts, exog, used).fit()
    res, fresh = glm("event ~ x", used), glm("event ~ x", FAMILIES.Binomial())
    sm.GLM(counts, exog, res.family)
    for name in ("llf", "aic", "deviance", "resid_anscombe"):
        np.testing.assert_allclose(getattr(res, name), getattr(fresh, name))
    assert (used.n == 12).all()
    assert sv.SurveyGLM(counts, exog, used).fit().llf == pytest.approx(expected.llf)


def test_edits_count_only_in_the_models_family_and_before_the_fit():
    power = [1.5]
    family = FAMILIES.Poisson()
    model = sv.SurveyGLM.from_formula("count ~ x", ROWS, family=family)
    model.family.variance = lambda mu: 2 * mu ** power[0]
    res = model.fit()
    power[0] = 0.5
    expected = glm("count ~ x", FAMILIES.Tweedie(var_power=1.5))
    for fit in (res, pickle.loads(pickle.dumps(res))):
        np.testing.assert_allclose(fit.bse, expected.bse)
        assert fit.deviance == pytest.approx(expected.deviance / 2)
    assert family.variance is VARIANCES.mu


def test_an_alpha_that_the_variance_function_lacks_is_warned_of():
    family = FAMILIES.NegativeBinomial(alpha=0.5)
    expected = glm("count ~ x", family)
    family.alpha = 3
    with pytest.warns(DataWarning, match="alpha=3.*has 0.5"):
        assert glm("count ~ x", family).llf == pytest.approx(expected.llf)


@pytest.mark.parametrize("link", [LINKS.Log(), LINKS.InversePower()])
def test_predictions_do_not_depend_on_the_outcomes_unit(link):
    limits = []
    for unit in (1, 1e-20):
        res = glm("amount ~ x", FAMILIES.Gamma(link), ROWS.assign(amount=ROWS["amount"] * unit))
        limits.append(res.get_prediction({"x": [0.5]}).conf_int() / unit)
    np.testing.assert_allclose(*limits)


def test_an_interval_that_reaches_the_pole_of_its_link_has_no_upper_end():
    predicted = glm("amount ~ x", FAMILIES.Gamma()).get_prediction({"x": [1.8]})
    lower, upper = predicted.conf_int().iloc[0]
    assert 0 < lower < predicted.estimate.iloc[0] < upper == np.inf
