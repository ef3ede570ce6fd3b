"""Cautions are values until a public call ends, and public calls may share objects in threads."""

import re
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.base.model import GenericLikelihoodModel

import surveymodels as sv
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError, ignoring
from tests.helpers import MODELS, POPULATION, SAMPLE, design_of, errors_of, loglinear, values_of

ROWS = SAMPLE.iloc[:120]
UNITS = POPULATION.iloc[:800]
GAPS = design_of(ROWS.assign(y=ROWS["y"].mask(ROWS.index < 3)))


def test_the_source_never_touches_the_warning_filters():
    changes = re.compile(r"catch_warnings|simplefilter|filterwarnings|resetwarnings")
    files = Path(sv.__file__).parent.rglob("*.py")
    assert [file.name for file in files if changes.search(file.read_text("utf-8"))] == []


def test_a_caution_from_inside_a_term_is_given_once_at_the_users_line():
    fit = sv.SurveyGLM.from_formula("y ~ bs(x, df=4)", design_of(ROWS)).fit()
    with pytest.warns(DataWarning, match="bs") as caught:
        fit.greg_total(population=UNITS)
    assert [each.filename for each in caught] == [__file__]


def test_the_cautions_that_precede_an_error_are_given():
    with pytest.warns(DataWarning, match="never equals"), pytest.raises(SurveyError):
        sv.Population(UNITS).subset("sex == 1")


def test_a_caution_is_ignored_in_one_thread_alone():
    entered = threading.Event()
    finished = threading.Event()

    def hold():
        with ignoring(MissingDataWarning):
            sv.mean(GAPS, "y")
            entered.set()
            finished.wait(60)

    with ThreadPoolExecutor(1) as pool:
        held = pool.submit(hold)
        entered.wait(60)
        try:
            with pytest.raises(MissingDataWarning):
                sv.mean(GAPS, "y")
        finally:
            finished.set()
        held.result()


def test_a_study_counts_cautions_but_obeys_an_estimators_own_filter():
    def falling_back(design):
        with warnings.catch_warnings():
            warnings.simplefilter("error", MissingDataWarning)
            try:
                return sv.mean(design, "y")
            except MissingDataWarning:
                return sv.mean(design, "z")

    estimators = {"plain": lambda design: sv.mean(design, "y"), "careful": falling_back}
    study = sv.simulation.repeat(lambda rng: GAPS, estimators, 0.0, draws=2)
    assert study.events[["draw", "estimator"]].to_numpy().tolist() == [[0, "plain"], [1, "plain"]]
    assert_allclose(study.draws["careful"][:, 0, 0], np.average(ROWS["z"], weights=ROWS["w"]))


def test_an_unsorted_index_is_selected_from_in_its_own_order():
    means = sv.mean(design_of(ROWS), ["z", "x"], domain=["sex", "group"])
    assert means[("Male", "b")].estimate.index.tolist() == ["z", "x"]
    assert means[("Male", "b", "x")].estimate.item() == means.estimate["Male"]["b"]["x"]


def _calls_on_shared_objects():
    design = sv.calibrate(design_of(ROWS), "~ z", UNITS)
    population = sv.Population(UNITS)
    means = sv.mean(design, "y", domain="sex")
    calls = [lambda: means, lambda: means["Male"] - means["Female"]]
    for model in (MODELS["tobit"](design, "x"), loglinear(design.to_replicates("jkn"))):
        fit = model.fit()
        calls += [model.fit, lambda fit=fit: fit.greg_total("area", population=population)]
    return calls


def test_a_pool_of_threads_gives_the_answers_of_one():
    def numbers(call):
        result = call()
        return np.r_[values_of(result), errors_of(result)]

    expected = [numbers(call) for call in _calls_on_shared_objects()]
    calls = _calls_on_shared_objects()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(numbers, calls * 2))
    finally:
        sys.setswitchinterval(interval)
    for answer, serial in zip(answers, expected * 2, strict=True):
        assert_allclose(answer, serial, rtol=1e-9)


def test_a_wrapped_model_keeps_its_rows_while_it_predicts(monkeypatch):
    model = sv.SurveyAdapter.from_formula("count ~ x", ROWS, model=sm.ZeroInflatedPoisson)
    params = [-1, 0.7, 0.4]
    expected = model.loglikeobs(params)
    meanwhile = []
    loglikeobs = sm.Poisson.loglikeobs

    def interrupted(self, params_main):
        monkeypatch.undo()
        meanwhile.append(model.loglikeobs(params))  # as another thread might
        return loglikeobs(self, params_main)

    monkeypatch.setattr(sm.Poisson, "loglikeobs", interrupted)
    model.predict(params, np.ones((5, 2)))
    assert_allclose(meanwhile, [expected])


class Uncounted(GenericLikelihoodModel):
    """A normal model that does not tell statsmodels of its last parameter."""

    start_params = (10.0, 1.0, 1.0)

    def loglikeobs(self, params):
        residuals = (self.endog - self.exog @ params[:-1]) / np.exp(params[-1])
        return -(residuals**2) / 2 - params[-1]


@pytest.mark.parametrize(
    "model", [sm.NegativeBinomial, sm.GeneralizedPoisson, sm.ZeroInflatedPoisson, Uncounted]
)
def test_an_ordinary_fit_neither_warns_nor_mutes_our_warnings(model, monkeypatch):
    muted = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        monkeypatch.setattr(warnings, "simplefilter", lambda *a, **k: muted.append((a, k)))
        sv.SurveyAdapter.from_formula("count ~ x", ROWS, model=model)
        monkeypatch.undo()
    categories = [k.get("category", (*a, Warning)[1]) for a, k in muted if a[0] == "ignore"]
    assert not any(issubclass(sv.errors.ConvergenceWarning, each) for each in categories)
    assert not caught


def test_figures_that_threads_open_at_once_are_distinct():
    means = sv.mean(sv.SurveyDesign(pd.DataFrame({"y": [1.0, 2, 4]})), "y")
    with ThreadPoolExecutor(3) as pool:
        axes = list(pool.map(lambda _: means.plot(), range(3)))
    assert len({ax.figure.number for ax in axes}) == 3
