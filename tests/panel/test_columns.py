"""One panel, however its columns are stored, has one answer."""

import datetime
import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning
from tests.panel.test_panel import COLUMNS

RNG = np.random.default_rng(0)
PANEL = pd.DataFrame({"unit": np.repeat(np.arange(12), 3), "month": np.tile([9, 10, 11], 12)})
PANEL["employment"] = np.where(PANEL.index == 4, np.nan, RNG.integers(60, 127, 36))
PANEL["weight"] = np.repeat(RNG.integers(60, 127, 12), 3)
PANEL["cell"] = np.repeat(["Bodø", "Malmö"], 18)
BENCHMARK = {"Bodø": 1000, "Malmö": 2000}
DAYS = [datetime.date(2020, month, 1) for month in PANEL["month"]]


def estimate(panel, benchmark=BENCHMARK):
    options = {"strata": "cell", "replicates": 4, "rng": 0, "pool": "past"}
    return sv.link_relative(panel, **COLUMNS, cell="cell", benchmark=benchmark, **options)


def decomposed(text):
    return unicodedata.normalize("NFD", text)


FORMS = {
    "bytes": lambda f: f.astype({"employment": "Int8", "weight": "int8", "month": "int8"}),
    "floats": lambda f: f.astype({"employment": "float32", "unit": float, "month": "float32"}),
    "categories": lambda f: f.astype({"month": str}).astype(
        {"month": "category", "cell": "category"}
    ),
    "dates": lambda f: f.assign(month=DAYS),
    "periods": lambda f: f.assign(month=pd.DatetimeIndex(DAYS).to_period("M")),
    "unicode": lambda f: f.assign(
        cell=f["cell"].where(f["month"] == 10, f["cell"].map(decomposed))
    ),
    "polars": lambda f: pytest.importorskip("polars").from_pandas(f.assign(month=DAYS)).lazy(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_answer(form):
    results = estimate(FORMS[form](PANEL))
    expected = estimate(PANEL)
    assert_allclose(results.levels, expected.levels)
    assert_allclose(results.conf_int(), expected.conf_int())


def test_typed_labels_find_their_cells_and_periods():
    benchmark = {decomposed(cell): level for cell, level in BENCHMARK.items()}
    results = estimate(PANEL.assign(month=pd.DatetimeIndex(DAYS)), benchmark)
    assert len(results.plot_weights(DAYS[1], decomposed("Malmö")).lines[0].get_xdata()) == 6
    truth = results.levels.rename(decomposed, level="cell").astype("Float64")
    assert_allclose(results.revisions(truth)["mean_absolute"], 0, atol=1e-9)


def test_loading_tells_if_the_levels_have_changed(monkeypatch):
    stored = pickle.dumps(estimate(PANEL))
    monkeypatch.setattr(
        "surveymodels.panel.estimator.benchmark_levels", lambda *args: np.array([1000, 2001])
    )
    with pytest.warns(DataWarning, match="2,000 has become 2,001"):
        pickle.loads(stored)
