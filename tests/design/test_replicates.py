import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.design.replicates.hadamard import hadamard
from surveymodels.errors import ConvergenceWarning, SurveyError, VarianceWarning
from tests.helpers import (
    FAMILIES,
    MODELS,
    POPULATION,
    SAMPLE,
    assert_matches_r,
    assert_same,
    design_of,
    values_of,
)

R_NAMES = {
    "brr": "BRR",
    "fay": "Fay",
    "jk1": "JK1",
    "bootstrap": "bootstrap",
    "sdr": "successive-difference",
}


@pytest.mark.parametrize("mse", [True, False])
@pytest.mark.parametrize("method", R_NAMES)
def test_supplied_weights_match_r(api, method, mse):
    factors = 1 + 0.5 * np.sin(np.outer(np.arange(1, 201), np.arange(1, 13)))
    design = sv.ReplicateDesign(
        api.stratified,
        weights="pw",
        repweights=factors * api.stratified[["pw"]].to_numpy(),
        method=method,
        rho=0.3 if method == "fay" else None,
        mse=mse,
    )
    assert_matches_r(
        sv.ratio(design, "api00", "api99"), f"supplied_{R_NAMES[method]}_{str(mse).upper()}"
    )
    assert design.df == 11


def test_refits_match_r(strat):
    model = sv.SurveyGLM.from_formula(
        "awards ~ ell + meals", strat.to_replicates("jkn"), family=FAMILIES.Binomial()
    )
    assert_matches_r(model.fit(), "jkn_logit")


def test_hadamard_matrices_are_orthogonal_and_near_minimal():
    for least in [*range(2, 300), 1001]:
        matrix = hadamard(least).astype(float)
        assert least <= len(matrix) <= least + 11
        assert_allclose(matrix.T @ matrix, len(matrix) * np.eye(len(matrix)))
        assert (matrix[:, 0] == 1).all()


@pytest.mark.parametrize("method", ["brr", "fay", "jkn"])
def test_a_total_gets_its_linearized_variance_with_two_psus_a_stratum(method):
    design = sv.SurveyDesign(
        SAMPLE, weights="w", strata=["stratum", "area"], psu="sex", fpc=np.full(600, 9)
    )
    assert_same(sv.total(design.to_replicates(method), "status"), sv.total(design, "status"))


def test_half_samples_are_unbiased_and_not_negative_with_odd_strata():
    # With one non-zero unit at a time, the sum of the variances is the trace of the form.
    data = pd.DataFrame({"h": np.repeat([0, 1, 2], [3, 5, 4]), "unit": range(12), "one": 1})
    replicated = sv.SurveyDesign(data, strata="h").to_replicates("brr")
    assert_allclose((sv.total(replicated, "one", domain="unit").se ** 2).sum(), 12)
    assert_allclose(sv.total(replicated, "one").se, 0, atol=1e-12)
    assert replicated.weights_frame().min(axis=None) >= 0
    assert replicated.df == 3


def test_the_bootstrap_is_seeded_and_near_the_linearized_variance(strat):
    one, other = (
        sv.mean(strat.to_replicates("bootstrap", replicates=3000, rng=1), "api00") for _ in "ab"
    )
    assert_same(one, other, rtol=0)
    assert_allclose(one.se, sv.mean(strat, "api00").se, rtol=0.04)  # three Monte Carlo errors


@pytest.mark.parametrize("name", ["mnlogit", "ordered", "logit", "tobit"])
def test_every_replicate_is_refitted(name):
    def results(design):
        fit = MODELS[name](design, "x + group").fit()
        return [fit, fit.greg_total("area", population=POPULATION), fit.hybrid_total("sex")]

    design = design_of().to_replicates("jkn")
    weights = design.weights_frame().iloc[:, 1:]
    by_hand = [results(design_of(SAMPLE.assign(w=column))) for _, column in weights.items()]
    for found, each in zip(results(design), zip(*by_hand, strict=True), strict=True):
        squares = (np.array([values_of(one) for one in each]) - values_of(found)) ** 2
        errors = found.bse if hasattr(found, "bse") else found.se
        assert_allclose(np.ravel(errors, order="F"), np.sqrt(design.rscales @ squares), rtol=1e-5)


def test_linearized_cov_uses_the_replicate_variance_of_the_score():
    plain, replicated = (
        MODELS["mnlogit"](d, "x").fit() for d in (design_of(), design_of().to_replicates("jkn"))
    )
    assert_allclose(replicated.linearized_cov(), plain.cov_params(), rtol=1e-8)
    assert not np.allclose(replicated.cov_params(), plain.cov_params(), rtol=1e-3)


def test_exported_weights_give_the_same_design():
    design = sv.poststratify(design_of(), POPULATION["sex"].value_counts()).to_replicates("jkn")
    supplied = SAMPLE.join(design.weights_frame())
    again = sv.ReplicateDesign(
        supplied, weights="weight", repweights=r"replicate\d+", method="jkn", rscales=design.rscales
    )
    assert_same(sv.mean(again, "y"), sv.mean(design, "y"))


def test_a_replicate_that_does_not_converge_is_reported():
    # Negative weights on all events leave the first replicate's likelihood without a maximum.
    replicates = np.column_stack(
        [SAMPLE["w"] * (1 + 0.2 * np.sin(SAMPLE.index * r)) for r in range(1, 9)]
    )
    replicates[:, 0] *= np.where(SAMPLE["event"] == 1, -0.1, 2)
    design = sv.ReplicateDesign(SAMPLE, weights="w", repweights=replicates, method="sdr")
    with pytest.warns(VarianceWarning), pytest.warns(ConvergenceWarning, match="replicates 1,"):
        assert np.isfinite(MODELS["logit"](design, "x").fit().bse).all()


def test_the_jackknife_covers_later_stages(two_stage):
    found = sv.total(two_stage.to_replicates("jk1"), "api00", domain="stype")
    assert_matches_r(found, "two_stage_domains")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "fay"}, "needs rho"),
        ({"method": "jkn"}, "needs rscales"),
        ({"method": "other"}, "needs scale"),
        ({"method": "brr", "rscales": [1, 1, 1]}, "3 values for 2"),
        ({"method": "brr", "repweights": "r"}, "matches the whole name of no column"),
        ({"method": "brr", "repweights": np.ones((600, 4))}, "factors"),
    ],
)
def test_bad_replicate_designs_are_refused(keywords, message):
    data = SAMPLE.assign(r1=SAMPLE["w"], r2=SAMPLE["w"])
    with pytest.raises(SurveyError, match=message):
        sv.ReplicateDesign(data, weights="w", **{"repweights": ["r1", "r2"]} | keywords)


def test_jk1_refuses_strata(strat):
    with pytest.raises(SurveyError, match="jkn"):
        strat.to_replicates("jk1")
