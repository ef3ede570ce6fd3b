"""Advice on declaring a design and on its replicates."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.advice.following import cases, follow, messages_of
from tests.advice.schools import SCHOOLS, districts, first_is, schools, supplied

pytestmark = pytest.mark.slow

# Two strata, each of two PSUs with four rows.
SMALL = pd.DataFrame(
    {
        "stratum": np.repeat(["a", "b"], 8),
        "psu": np.repeat([1, 2, 3, 4], 4),
        "inner": np.tile(["x", "x", "y", "y"], 4),
        "unit": range(16),
        "w": 10.0,
        "p": 0.1,
        "p1": 0.2,
        "p2": np.tile([0.4, 0.5], 8),
        "y": np.arange(16.0) ** 2,
    }
)
JOINT = np.where(np.eye(16), 0.1, 0.1 * 15 / 159)
ONE_LONELY = np.where(SMALL["psu"] == 4, "c", "a")
CLUSTERED = {"weights": "w", "strata": "stratum", "psu": "psu"}
STAGES = {"psu": ["psu", "unit"]}


def declare(keywords):
    design = sv.SurveyDesign(SMALL, **keywords)
    assert sv.mean(design, "y").se.notna().all()


@cases(
    (
        "Correct it, use 0",
        {"weights": first_is(-1, SMALL["w"])},
        {"weights": "w"},
        {"weights": first_is(0, SMALL["w"])},
    ),
    ("Check the column given as weights", {"weights": SMALL["w"] * 0}, {"weights": "w"}),
    ("Give weights or probs", {"weights": "w", "probs": "p"}, {"weights": "w"}, {"probs": "p"}),
    ("omit psu, fpc and freq", {"joint_probs": JOINT, "fpc": 160}, {"joint_probs": JOINT}),
    (
        "Give pps or joint_probs",
        {"probs": "p", "pps": "brewer", "joint_probs": JOINT},
        {"probs": "p", "pps": "brewer"},
        {"probs": "p", "joint_probs": JOINT},
    ),
    ("pass a sampling weight as weights=", {"freq": SMALL["w"] / 3}, {"weights": SMALL["w"] / 3}),
    ("or pass weights as weights=", {"probs": "w"}, {"probs": "p"}, {"weights": "w"}),
    (
        "inclusion probability, not a count",
        {"pps": "brewer", "fpc": 160},
        {"pps": "brewer", "fpc": "p"},
    ),
    (
        "pps needs probs, or weights",
        {"pps": "brewer"},
        {"pps": "brewer", "probs": "p"},
        {"pps": "brewer", "weights": "w"},
    ),
    (
        "one column a stage, the PSUs' first",
        {"pps": "brewer", "psu": "psu", "probs": SMALL["p1"] * SMALL["p2"]},
        {"pps": "brewer", "probs": ["p1", "p2"], **STAGES},
    ),
    (
        "partly lost. Name the sampled unit",
        {"pps": "brewer", "psu": "psu", "probs": ["p1", "p2"]},
        {"pps": "brewer", "probs": ["p1", "p2"], **STAGES},
    ),
    (
        "psu names 1. Name the sampled unit",
        {"psu": "psu", "fpc": ["p1", "p"]},
        {"fpc": ["p1", "p"], **STAGES},
    ),
    ("must be 16 by 16", {"joint_probs": JOINT[1:, 1:]}, {"joint_probs": JOINT}),
    ("must be symmetric", {"joint_probs": np.triu(JOINT)}, {"joint_probs": JOINT}),
    (
        "give no weights or probs that have been adjusted or rescaled",
        {"joint_probs": JOINT, "weights": SMALL["w"] / 10},
        {"joint_probs": JOINT},
        {"joint_probs": JOINT, "weights": "w"},
    ),
    ("Give weights=", {"fpc": "p1", **STAGES}, {"fpc": "p1", "weights": "w", **STAGES}),
    ("Every row needs one", {"strata": first_is(None, SMALL["stratum"])}, {"strata": "stratum"}),
    (
        "give them as later_strata=",
        {"strata": ["stratum", "inner"], **STAGES},
        {"strata": "stratum", "later_strata": "inner", **STAGES},
        {"strata": ["stratum", "inner"], "psu": SMALL["psu"].astype(str) + SMALL["inner"]},
    ),
    ("or the sampling fraction, of each stratum", {"fpc": "p2"}, {"fpc": 160}, {"fpc": "p"}),
    (
        "or sampling fractions throughout",
        {"strata": "stratum", "fpc": np.repeat([80, 0.1], 8)},
        {"strata": "stratum", "fpc": np.repeat([80, 80], 8)},
        {"strata": "stratum", "fpc": "p"},
    ),
    (
        "(conservative), 'average' or 'certainty'",
        {"strata": ONE_LONELY, "psu": "psu"},
        CLUSTERED,
        *(
            {"strata": ONE_LONELY, "psu": "psu", "lonely_psu": rule}
            for rule in ("adjust", "average", "certainty")
        ),
    ),
    (
        "(conservative) or 'certainty'",
        {"strata": "psu", "psu": "psu"},
        CLUSTERED,
        *({"strata": "psu", "psu": "psu", "lonely_psu": rule} for rule in ("adjust", "certainty")),
    ),
    (
        "no others to average. Merge strata, or choose lonely_psu='adjust'",
        {"strata": "psu", "psu": "psu", "lonely_psu": "average"},
        CLUSTERED,
        {"strata": "psu", "psu": "psu", "lonely_psu": "adjust"},
    ),
    ("a single PSU, which gives no variance. Check psu=", {"psu": "w"}, {"psu": "psu"}),
)
def test_declaration(advice, wrong, remedies):
    follow(partial(declare, wrong), advice, *(partial(declare, each) for each in remedies))


@pytest.mark.parametrize("rule", ["adjust", "average", "certainty"])
def test_each_rule_serves_a_lonely_unit_of_the_second_stage(rule):
    design = partial(sv.SurveyDesign, SMALL[3:], fpc=["p1", "p"], **STAGES)
    follow(design, repr(rule), lambda: sv.mean(design(lonely_psu=rule), "y").se)


HALVES = sv.SurveyDesign(SMALL, **CLUSTERED)
BRR = HALVES.to_replicates("brr").weights_frame().drop(columns="weight")
FAY = HALVES.to_replicates("fay").weights_frame().drop(columns="weight")
NAMES = list(BRR)


def replicated(keywords):
    """Return the standard error of a total from shipped half-samples."""
    usual = {"data": SMALL.join(BRR), "weights": "w", "repweights": NAMES, "method": "brr"}
    return sv.total(sv.ReplicateDesign(**usual | keywords), "y").se


@cases(
    ("df=0.5 must be a whole number", {"df": 0.5}, {"df": 2}),
    ("each replicate once, and not the main weight", {"repweights": ["w", *NAMES]}, {}),
    ("Write a pattern such as", {"repweights": "replicate"}, {"repweights": r"replicate\d+"}),
    (
        "Take them all, with a pattern",
        {"repweights": "replicate[1-3]"},
        {"repweights": r"replicate\d+"},
    ),
    ("at least two replicates", {"repweights": NAMES[:1]}, {}),
    ("Use 0 for a row outside", {"repweights": BRR.where(BRR > 0)}, {"repweights": BRR}),
    ("If they are factors, multiply them", {"repweights": BRR / 10}, {"repweights": BRR}),
    ("implied decimals, rescale it", {"weights": SMALL["w"] * 100}, {}),
    ("leave it out of repweights", {"repweights": BRR.assign(flag=1)}, {}),
    ("Leave it out of repweights", {"repweights": BRR.assign(main=10.0)}, {}),
    (
        "look like method='fay' with rho=0.5",
        {"repweights": FAY},
        {"repweights": FAY, "method": "fay", "rho": 0.5},
    ),
    ("giving scale= confirms them", {"method": "sdr"}, {}, {"method": "sdr", "scale": 1 / 4}),
    (
        "method='fay' needs rho",
        {"repweights": FAY, "method": "fay"},
        {"repweights": FAY, "method": "fay", "rho": 0.5},
    ),
    ("no other does", {"rho": 0.5}, {}),
    (
        "needs scale or rscales",
        {"method": "other"},
        {"method": "other", "scale": 1 / 4},
        {"method": "other", "rscales": [1 / 4] * 4},
    ),
    ("Give one each", {"rscales": [1, 1]}, {"rscales": [1] * 4}),
    ("scale must be positive", {"scale": 0}, {"scale": 1 / 4}),
    (
        "With one replicate a stratum, use method='jk2'",
        {"method": "jkn"},
        {
            "repweights": HALVES.to_replicates("jkn").weights_frame().iloc[:, 1:],
            "method": "jkn",
            "rscales": [1 / 2] * 4,
        },
        {"repweights": HALVES.to_replicates("jk2").weights_frame().iloc[:, 1:], "method": "jk2"},
    ),
)
def test_supplied_replicates_then_give_the_right_error(advice, wrong, remedies):
    for remedy in remedies:
        se = follow(partial(replicated, wrong), advice, partial(replicated, remedy))
        assert_allclose(se, sv.total(HALVES, "y").se)


def copies():
    return sv.SurveyDesign(SMALL, weights="w", strata="stratum", freq=np.full(16, 2))


@cases(
    ("Build one first", lambda: sv.mean(SCHOOLS, "api00"), lambda: sv.mean(schools(), "api00")),
    ("Check the filter", lambda: schools(SCHOOLS[:0]), schools),
    (
        "Check its values",
        lambda: schools().subset("meals > 100"),
        lambda: schools().subset("meals > 90"),
    ),
    (
        "Give the new column another name",
        lambda: schools().assign(pw=1),
        lambda: schools().assign(one=1),
    ),
    (
        "build the design on all of it and call .subset()",
        lambda: sv.SurveyDesign(SMALL[:12], **CLUSTERED),
        lambda: sv.mean(HALVES.subset("psu < 4"), "y"),
    ),
    (
        "Check psu=. To analyse part of a sample",
        lambda: sv.SurveyDesign(SMALL[:4], **CLUSTERED),
        lambda: sv.total(HALVES.subset("psu == 1"), "y"),
    ),
    (
        "Start from a SurveyDesign",
        lambda: HALVES.to_replicates("brr").to_replicates("jkn"),
        lambda: HALVES.to_replicates("jkn"),
    ),
    (
        "rho is for method='fay'",
        lambda: HALVES.to_replicates("brr", rho=0.3),
        lambda: HALVES.to_replicates("fay", rho=0.3),
    ),
    (
        "at least 0 and below 1",
        lambda: HALVES.to_replicates("fay", rho=1),
        lambda: HALVES.to_replicates("fay", rho=0),
    ),
    (
        "Leave replicates out for a jackknife",
        lambda: HALVES.to_replicates("jkn", replicates=4),
        lambda: HALVES.to_replicates("jkn"),
    ),
    (
        "replicates=1 must be at least 2",
        lambda: HALVES.to_replicates("bootstrap", replicates=1),
        lambda: HALVES.to_replicates("bootstrap", replicates=2),
    ),
    ("Use method='jkn'", lambda: HALVES.to_replicates("jk1"), lambda: HALVES.to_replicates("jkn")),
    (
        "Use the jackknife or the bootstrap",
        lambda: copies().to_replicates("brr"),
        lambda: copies().to_replicates("jkn"),
        lambda: copies().to_replicates("bootstrap", rng=0),
    ),
)
def test_using_a_design(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_a_domain_that_a_replicate_lacks():
    def errors(design, domain="cname"):
        return lambda: sv.mean(design, "api00", domain=domain).se

    jackknife = districts().to_replicates("jk1")
    fay = districts().to_replicates("fay")
    follow(
        errors(jackknife),
        "If you built the replicates, Fay's method or linearization",
        errors(fay),
        errors(districts()),
    )
    shipped = supplied(jackknife)
    follow(errors(shipped), "Merge sparse classes or domains", errors(shipped, "stype"))


def test_without_joint_probs_a_negative_variance_goes_and_the_weights_stay():
    joint = np.where(np.eye(16), 0.1, 0.001)
    total = follow(
        lambda: sv.total(sv.SurveyDesign(SMALL, joint_probs=joint), "w").se,
        "declare the design with weights= and without it",
        lambda: sv.total(sv.SurveyDesign(SMALL, weights="w"), "y"),
    )
    assert total.estimate.item() == 10 * SMALL["y"].sum()
    assert total.se.item() > 0


@pytest.mark.parametrize("declared", [{"fpc": "half"}, {"probs": "half", "pps": "brewer"}])
def test_without_an_fpc_the_variance_of_response_is_whole(declared):
    data = SCHOOLS.assign(half=0.5, two=2, answer=SCHOOLS["awards"].where(SCHOOLS["snum"] % 4 > 0))

    def export(**keywords):
        jackknife = sv.SurveyDesign(data, **keywords).to_replicates("jk1")
        return sv.adjust_nonresponse(jackknife, data["answer"].notna()).weights_frame()

    def fit(**keywords):
        design = sv.SurveyDesign(data, **keywords)
        model = sv.NonignorableResponseModel.from_formula("answer ~ stype", design, response="~ 1")
        return model.fit().bse

    for call in (export, fit):
        advice = "with weights= and without fpc, pps or joint_probs"
        follow(partial(call, **declared), advice, partial(call, weights="two"))


def test_a_saved_design_keeps_the_variance_of_estimated_controls(tmp_path):
    controls = sv.total(schools(), "stype")
    design = sv.poststratify(districts().to_replicates("jk1"), controls)
    follow(
        design.weights_frame,
        "pass on the design itself, with .save()",
        lambda: design.save(tmp_path / "design"),
    )
    loaded = sv.Design.load(tmp_path / "design")
    assert_allclose(sv.total(loaded, "api00").se, sv.total(design, "api00").se)
    assert "fpc" not in messages_of(design.weights_frame)[0]
