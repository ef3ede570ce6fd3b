"""Properties that must hold for any sample."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.helpers import assert_same

quick = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@st.composite
def samples(draw):
    psus = draw(st.lists(st.integers(2, 5), min_size=1, max_size=4))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    rows = [
        (h, j)
        for h, count in enumerate(psus)
        for j in range(count)
        for _ in range(rng.integers(6, 15))
    ]
    frame, size = pd.DataFrame(rows, columns=["h", "j"]), len(rows)
    return frame.assign(
        N=frame["h"] + 6,
        w=rng.lognormal(2, draw(st.floats(0, 1.5)), size),
        y=rng.normal(draw(st.floats(-100, 100)), 1, size),
        d=rng.permutation(np.arange(size) % 3),
        c=rng.permutation(np.resize(list("ab"), size)),
    )


def design_of(frame):
    return sv.SurveyDesign(frame, weights="w", strata="h", psu="j", fpc="N")


@quick
@given(samples())
def test_the_variance_of_a_total_is_the_textbook_one(frame):
    totals = (frame["w"] * frame["y"]).groupby([frame["h"], frame["j"]]).sum().groupby(level="h")
    expected = (
        totals.var() * totals.size() * (1 - totals.size() / frame.groupby("h")["N"].first())
    ).sum()
    assert_allclose(sv.total(design_of(frame), "y").se ** 2, expected)
    assert_allclose(sv.total(design_of(frame).to_replicates("jkn"), "y").se ** 2, expected)


@quick
@given(samples())
def test_domains_add_up_and_their_covariance_is_one(frame):
    parts = sv.total(design_of(frame), "y", domain=["d", "c"])
    assert_same(parts.sum(), sv.total(design_of(frame), "y"))
    cov = parts.cov().to_numpy()
    assert_allclose(np.diag(cov), parts.se**2)
    assert np.linalg.eigvalsh(cov)[0] > -1e-9 * cov.max()


@quick
@given(samples(), st.floats(1e-6, 1e6))
def test_means_ignore_row_order_and_the_scale_of_the_weights(frame, factor):
    changed = frame.assign(w=frame["w"] * factor)[::-1]
    assert_same(
        sv.mean(design_of(changed), "y", domain="c"), sv.mean(design_of(frame), "y", domain="c")
    )


@quick
@given(samples())
def test_a_saturated_model_gives_domain_means(frame):
    fit = sv.SurveyGLM.from_formula("y ~ 0 + C(d)", design_of(frame)).fit()
    assert_same(fit, sv.mean(design_of(frame), "y", domain="d"), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::surveymodels.errors.SurveyWarning")
@quick
@given(samples())
def test_greg_classes_add_to_the_domain_size_whatever_the_fit(frame):
    population = pd.concat([frame, frame.assign(y=frame["y"] + 1)])
    totals = (
        sv.SurveyMNLogit.from_formula("d ~ y", design_of(frame))
        .fit()
        .greg_total("c", population=population)
    )
    assert_allclose(totals.sum(over="d").estimate, population.groupby("c").size())
    assert totals.conf_int().notna().all(axis=None)


@pytest.mark.filterwarnings("ignore:The sample has more units", "ignore:The cells")
@quick
@given(samples())
def test_poststratified_counts_have_no_variance(frame):
    known = pd.Series([10, 200, 30]).rename_axis("d")
    counts = sv.total(sv.poststratify(design_of(frame), known), frame["d"].astype("category"))
    assert_allclose(counts.estimate, known)
    assert_allclose(counts.se, 0, atol=1e-10)
