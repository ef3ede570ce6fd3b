"""Advice on saving, and on results without their data."""

import copy
import os
import pickle
import threading
from functools import partial

import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.advice.following import cases, follow
from tests.advice.schools import districts, schools, supplied

pytestmark = pytest.mark.slow

DESIGN = schools()
JACKKNIFE = supplied(districts().to_replicates("jk1"))
MEDIAN = sv.quantile(DESIGN, "api00", 0.5)
MEANS = sv.mean(DESIGN, ["api00", "api99"])


def bare(estimates):
    return copy.copy(estimates).remove_data()


def by_district():
    return sv.total(JACKKNIFE, "api00", domain="dnum")


def with_attribute(value):
    estimates = copy.copy(MEANS)
    estimates.source = value
    return estimates


@cases(
    (
        "for others, use method='wald'",
        lambda: bare(MEDIAN).conf_int(0.2),
        lambda: bare(MEDIAN).conf_int(0.05),
        lambda: bare(MEDIAN).conf_int(0.2, method="wald"),
    ),
    (
        "Combine them first, or remove the data from one result",
        lambda: bare(MEANS["api00"]) - bare(MEANS["api99"]),
        lambda: bare(MEANS["api00"] - MEANS["api99"]).se,
        lambda: bare(MEANS).contrast({"api00": 1, "api99": -1}).se,
    ),
    (
        "Combine the estimates before removing the data",
        lambda: bare(by_district())[[637, 716, 510]].sum().df,
        lambda: bare(by_district()[[637, 716, 510]].sum()).df,
    ),
    (
        "Work it out before removing the data",
        lambda: (
            bare(
                sv.sequential_ratio(
                    DESIGN, "ell", "meals", sv.total(DESIGN, "meals", domain="stype").estimate
                )
            ).stage_weights
        ),
        lambda: (
            sv.sequential_ratio(
                DESIGN, "ell", "meals", sv.total(DESIGN, "meals", domain="stype").estimate
            ).stage_weights
        ),
    ),
    (
        "only text and single numbers are kept",
        lambda: bare(with_attribute(["API"])),
        lambda: bare(with_attribute("API")).source,
        lambda: bare(with_attribute(2000)).source,
    ),
)
def test_without_the_data(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_estimates_that_some_replicates_lack_are_combined_first():
    means = partial(sv.mean, JACKKNIFE, "api00", domain="cname")

    def warned(call):
        with pytest.warns(sv.errors.VarianceWarning, match="There is no value"):
            return call()

    without_data = warned(lambda: bare(means()))
    follow(
        lambda: without_data.sum().se,
        "Combine them before removing the data",
        lambda: warned(lambda: bare(means().sum()).se),
    )


def test_estimates_without_their_covariance_are_combined_first(monkeypatch):
    monkeypatch.setattr("surveymodels.estimation.removal.records._MOST_WITH_COVARIANCE", 1)
    with pytest.warns(sv.errors.VarianceWarning):
        without_data = bare(MEANS)
    se = follow(
        lambda: without_data.sum().se,
        "Select, sum or combine them before",
        lambda: bare(MEANS.sum()).se,
    )
    assert_allclose(se, MEANS.sum().se)


def test_an_attribute_that_cannot_be_saved_is_set_again():
    def set_again():
        loaded = pickle.loads(pickle.dumps(MEANS))
        loaded.source = threading.Lock()

    follow(
        lambda: pickle.dumps(with_attribute(threading.Lock())),
        "Set it again after loading",
        set_again,
    )


settings = {"cut": 50, "other": "private"}
key = "cut"
cut = 50
mean_meals = sv.mean(DESIGN, "meals")
typed = eval("lambda x: x > 50")


def over(x):
    return x > cut


def over_by_text(x):
    return x > globals()["cut"]


def over_late_import(x):
    from tests.advice.schools import SIZE  # noqa: PLC0415

    return x > SIZE / 100


lock = threading.Lock()


def over_with_lock(x):
    with lock:
        return x > cut


def over_estimate(x):
    return x > mean_meals.summary_frame()["estimate"].item()


@cases(
    ("define it in a .py file", "typed(meals)", "over(meals)"),
    (
        "Name them in its code, or pass them as arguments",
        "over_by_text(meals)",
        "over(meals)",
        "meals > cut",
    ),
    ("Move the import to the top of the file", "over_late_import(meals)", "over(meals)"),
    ("take the numbers needed from it beforehand", "over_estimate(meals)", "over(meals)"),
    (
        "write its key out, as in settings['cut']",
        "meals > settings[key]",
        "meals > cut",
        "meals > settings['cut']",
    ),
    (
        "write os.environ['NAME'] or os.environ.get('NAME')",
        "meals > int(os.getenv('CUT'))",
        "meals > int(os.environ['CUT'])",
        "meals > int(os.environ.get('CUT'))",
    ),
)
def test_code_in_a_formula(monkeypatch, advice, wrong, remedies):
    def saved(term):
        fit = sv.SurveyGLM.from_formula(f"api00 ~ I({term})", DESIGN).fit()
        return lambda: pickle.loads(pickle.dumps(fit))

    monkeypatch.setitem(os.environ, "CUT", "50")
    follow(saved(wrong), advice, *map(saved, remedies))


def test_a_function_that_is_saved_by_name_is_imported():
    fit = sv.SurveyGLM.from_formula("api00 ~ over_with_lock(meals)", DESIGN).fit()
    with pytest.warns(sv.errors.DataWarning, match=f"Make sure that {__name__} can be imported"):
        content = pickle.dumps(fit)
    assert_allclose(pickle.loads(content).params, fit.params)
