"""A user's ``predict`` that reads the matrix of a second formula."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.helpers import POPULATION, assert_matches_differences, assert_same, design_of

NEW = POPULATION.tail(3)


class TwoParts:
    """The linear regression on x, group and z, with z in a formula of its own."""

    extra_params_names = ("z",)

    def predict(self, params, exog=None):
        exog = self.exog if exog is None else exog
        return exog @ params[:-1] + self.matrices["more"][:, 1] * params[-1]


class Equation(TwoParts, sv.SurveyEstimatingModel):
    def score_obs(self, params):
        columns = np.column_stack([self.exog, self.matrices["more"][:, 1]])
        return columns * (self.endog - self.predict(params))[:, None]


class Likelihood(TwoParts, sv.SurveyLikelihoodModel):
    def loglikeobs(self, params):
        return -((self.endog - self.predict(params)) ** 2)


class Curved(Equation):
    def predict(self, params, exog=None):
        exog = self.exog if exog is None else exog
        return exog @ params[:-1] + self.matrices["more"][:, 1] ** params[-1]


def fit(kind, design):
    formulas = {"more": "~ z", "unread": "~ sex"}
    return kind.from_formula("y ~ x + group", design, formulas=formulas).fit()


def outputs(res):
    return [
        res.get_prediction(NEW),
        res.get_margeff("x"),
        res.predictive_margins("group", domain="sex"),
        res.greg_total("area", population=POPULATION),
        res.synthetic_total("area", population=POPULATION),
        res.hybrid_total("area"),
    ]


def linear(design):
    return sv.SurveyGLM.from_formula("y ~ x + group + z", design).fit()


@pytest.mark.parametrize(
    ("kind", "design"),
    [(Equation, design_of().to_replicates("jkn")), (Likelihood, design_of().subset("area > 1"))],
)
@pytest.mark.filterwarnings("ignore::surveymodels.errors.SurveyWarning")
def test_the_matrices_follow_the_rows(kind, design):
    for found, expected in zip(outputs(fit(kind, design)), outputs(linear(design)), strict=True):
        assert_same(found, expected, rtol=1e-5)


def test_margins_cover_the_variables_that_predict_reads():
    res = fit(Likelihood, design_of())
    expected = linear(design_of())
    assert res.get_margeff().estimate.index.tolist() == ["x", "group[T.b]", "group[T.c]", "z"]
    assert_same(res.get_margeff("z"), expected.get_margeff("z"), rtol=1e-5)
    margins = [each.predictive_margins("z", [1, 2]) for each in (res, expected)]
    assert_same(*margins, rtol=1e-5)


@pytest.mark.slow
def test_errors_match_differences():
    assert_matches_differences(lambda design: outputs(fit(Curved, design)))


def test_after_saving_and_without_data():
    res = pickle.loads(pickle.dumps(fit(Likelihood, design_of())))
    expected = linear(design_of()).get_prediction(NEW)
    assert_same(res.get_prediction(NEW), expected, rtol=1e-5)
    res.remove_data()
    assert_same(pickle.loads(pickle.dumps(res)).get_prediction(NEW), expected, rtol=1e-5)


@pytest.mark.slow
def test_streamed_populations(tmp_path):
    pytest.importorskip("pyarrow")
    dask = pytest.importorskip("dask.dataframe")
    POPULATION.to_parquet(tmp_path / "people.parquet", row_group_size=900)
    res = fit(Curved, design_of())
    for source in (tmp_path / "people.parquet", dask.from_pandas(POPULATION, npartitions=3)):
        for total in (res.greg_total, res.prediction_total):
            streamed = total("area", population=sv.Population(source))
            assert_same(streamed, total("area", population=POPULATION), rtol=1e-5)


def test_a_subclass_of_the_adapter():
    class Counts(sv.SurveyAdapter):
        def predict(self, params, exog=None, which="mean"):
            kept = 1 / (1 + np.exp(self.matrices["exog_infl"] @ params[:2]))
            return kept * np.exp(exog[:, :2] @ params[2:])

    options = {"model": sm.ZeroInflatedPoisson, "formulas": {"exog_infl": "~ z"}}
    own, wrapped = (
        kind.from_formula("count ~ x", design_of(), **options).fit()
        for kind in (Counts, sv.SurveyAdapter)
    )
    assert_allclose(own.predict(NEW), wrapped.predict(NEW))


def test_a_matrix_that_is_read_as_a_whole_stays_the_samples():
    class AtMean(sv.SurveyEstimatingModel):
        def score_obs(self, params):
            return self.exog * (self.endog - self.exog @ params)[:, None]

        def predict(self, params, exog):
            return exog @ params + self.matrices["more"][:, 1].mean()

    res = fit(AtMean, design_of())
    plain = sv.SurveyGLM.from_formula("y ~ x + group", design_of()).fit()
    assert_allclose(res.predict(NEW), plain.predict(NEW) + design_of().data["z"].mean())
