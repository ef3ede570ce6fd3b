"""What the caller changes after a fit reaches neither the fit nor its stored form."""

import copy
import functools
import importlib.util
import pickle
from types import SimpleNamespace

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.helpers import FAMILIES, SAMPLE, assert_same, design_of

DATA = SAMPLE.iloc[:60]
DESIGN = design_of(DATA)
KNOT = 0.0


def hinge(values, library=np):
    return library.maximum(values - KNOT, 0)


def folded(values, times=2):
    return unfolded(values, times) if times else values


def unfolded(values, times):
    return folded(np.abs(values - KNOT), times - 1)


class Settings:
    knot = 0.0

    def __call__(self, values):
        return np.maximum(values - self.limit, 0)

    @property
    def limit(self):
        return self.knot

    @staticmethod
    def hinge(values):
        return hinge(values)


class Centred:
    def memorize_chunk(self, values):
        self.mean = values.mean()

    def memorize_finish(self):
        pass

    def transform(self, values):
        return values - self.mean


class Hinged(Centred):
    def transform(self, values):
        return hinge(super().transform(values))


settings = Settings()
hinged = patsy.stateful_transform(Hinged)
listed = [hinge]
holder = SimpleNamespace(hinge=hinge)
vectorized = np.vectorize(hinge)
partial = functools.partial(hinge, library=np)


@pytest.mark.parametrize(
    "term",
    [
        *("hinge(x)", "folded(x)", "listed[0](x)", "holder.hinge(x)", "vectorized(x)"),
        *("partial(x)", "settings(x)", "Settings.hinge(x)", "I(abs(x - Settings.knot))"),
        "hinged(x)",
    ],
)
def test_a_term_keeps_the_values_that_it_was_fitted_with(term, monkeypatch):
    fit = sv.SurveyGLM.from_formula(f"y ~ {term}", DESIGN).fit()
    monkeypatch.setitem(globals(), "KNOT", 0.7)
    monkeypatch.setattr(Settings, "knot", 0.7)
    content = pickle.dumps(fit)
    loaded = pickle.loads(content)
    monkeypatch.setattr(importlib.util, "MAGIC_NUMBER", b"another Python")
    for each in (fit, loaded, pickle.loads(content)):
        assert_allclose(each.predict(DATA[:9]), fit.fittedvalues[:9])


def test_a_family_is_copied():
    family = FAMILIES.NegativeBinomial(alpha=0.5)
    fit = sv.SurveyGLM.from_formula("count ~ x", DESIGN, family=family).fit()
    before = fit.deviance
    family.alpha = 3
    loaded = pickle.loads(pickle.dumps(fit))
    assert_same(loaded, fit)
    assert_allclose([fit.deviance, loaded.deviance], before)


def test_a_dask_frame_is_copied():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA[["x"]], npartitions=1)
    fit = sv.SurveyGLM.from_formula("y ~ x", DESIGN, population=frame).fit()
    frame["x"] = frame["x"] + 5
    assert_allclose(fit.synthetic_total().estimate, fit.fittedvalues.sum())


def test_a_shallow_copy_has_its_own_settings():
    fit = sv.SurveyGLM.from_formula("y ~ x", DESIGN).fit()
    twin = copy.copy(fit)
    twin.use_t = False
    assert fit.use_t
    assert_same(twin, fit)
