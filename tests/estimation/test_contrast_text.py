"""Contrasts that are written as text are those of the same weights."""

import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.helpers import SAMPLE, assert_same, design_of

DESIGN = design_of(
    SAMPLE.assign(
        move=SAMPLE["status"].cat.codes - 1,
        band=pd.cut(SAMPLE["z"], [0, 1.5, 2, 3]),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(SAMPLE["area"], "D"),
    )
)


@pytest.mark.parametrize(
    ("domain", "text", "weights"),
    [
        ("group", "(a + b) / 2 - c", [0.5, 0.5, -1]),
        ("move", "1 - -1", [-1, 0, 1]),
        ("move", "`1` = `0`", [0, -1, 1]),
        ("band", "(2.0, 3.0] - (0.0,1.5]", [-1, 0, 1]),
        ("day", "2020-01-03 - 2020-01-02", [-1, 1, 0, 0]),
        (["sex", "group"], "Male - Female", {"Male": 1, "Female": -1}),
        (["sex", "group"], "Male:a - ('Female', 'b')", {("Male", "a"): 1, ("Female", "b"): -1}),
        (["area", "move"], "(1, -1) - 2:1", {(1, -1): 1, (2, 1): -1}),
        (["area", "move"], "move[1] - move[0]", {1: 1, 0: -1}),
    ],
)
def test_text_gives_the_contrast_of_its_weights(domain, text, weights):
    means = sv.mean(DESIGN, "y", domain=domain)
    contrast = means.contrast(text)
    assert_same(contrast, means.contrast(weights))
    assert contrast.estimate.index.equals(means.contrast(weights).estimate.index)


@pytest.mark.parametrize("design", [DESIGN, DESIGN.to_replicates("jkn")])
def test_several_contrasts_with_constants(design):
    means = sv.mean(design, "y", domain=["sex", "group"])
    plain = means.contrast(pd.DataFrame([{"a": 1, "b": -1}, {"b": 1, "c": -1}]))
    contrasts = means.contrast("a - b = 2, b=c")
    assert contrasts.estimate.index.unique(0).tolist() == ["a - b = 2", "b = c"]
    named = means.contrast({"one": "a - b = 2", "other": "b - c"})
    assert named.estimate.index.unique(0).tolist() == ["one", "other"]
    loaded = pickle.loads(pickle.dumps(contrasts))
    means.remove_data()
    for found in (contrasts, named, loaded, means.contrast(["a - 2 = b", "b - c"])):
        assert_allclose(found.estimate, plain.estimate - [2, 2, 0, 0])
        assert_allclose(found.cov(), plain.cov())
        assert_allclose(found.df, plain.df)


def test_contrasts_pool():
    imputed = [design_of(SAMPLE.assign(y=SAMPLE["y"] + k * SAMPLE["z"])) for k in (0, 0.1)]
    means = [sv.mean(design, "y", domain="group") for design in imputed]
    text = "a - b = 1, c"
    assert_same(sv.pool([each.contrast(text) for each in means]), sv.pool(means).contrast(text))
