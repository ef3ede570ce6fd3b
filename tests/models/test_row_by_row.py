"""A user's function that is called on a few values at a time may not read the others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from tests.helpers import MODELS, POPULATION, SAMPLE, design_of


@pytest.fixture(scope="module")
def fit():
    return MODELS["linear"](design_of(), "x + group").fit()


@pytest.mark.parametrize(
    "function",
    [
        lambda y: y < 0.6 * np.median(y),
        lambda y: y > np.quantile(y, 0.99),
        lambda y: (y - y.mean()) ** 2,
        lambda y: y - y.min(),
        lambda y: y / len(y),
        stats.rankdata,
    ],
)
def test_of_may_not_depend_on_the_other_outcomes(fit, function):
    with pytest.raises(SurveyError, match="of= gives an outcome a value that depends on the other"):
        fit.prediction_total(population=POPULATION, of=function)


def test_a_line_that_is_worked_out_first_gives_the_right_rate(fit):
    line = 0.6 * sv.quantile(design_of(), "y", 0.5).estimate.item()
    rate = fit.prediction_total(population=POPULATION, of=lambda y: y < line).per_unit()
    assert_allclose(rate.estimate, (POPULATION["y"] < line).mean(), atol=2 * rate.se.item())


def test_a_models_own_predict_may_not_depend_on_the_other_rows():
    class Centred(sv.SurveyLikelihoodModel):
        def loglikeobs(self, params):
            return -((self.endog - self.predict(params, self.exog)) ** 2)

        def predict(self, params, exog=None):
            return params[0] + params[1] * (exog[:, 1] - exog[:, 1].mean())

    with pytest.warns(DataWarning, match="predict gives a row a value that depends on the other"):
        Centred.from_formula("y ~ x", design_of()).fit().predict(SAMPLE[:3])
