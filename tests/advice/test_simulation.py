"""Advice on drawing samples."""

from functools import partial

import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import cases, follow
from tests.advice.schools import FRAME, first_is, schools

pytestmark = pytest.mark.slow

simple = partial(partial, sv.simulation.simple_sample, FRAME, rng=0)
stratified = partial(partial, sv.simulation.stratified_sample, FRAME, rng=0)
clustered = partial(partial, sv.simulation.cluster_sample, FRAME, rng=0)
by_size = partial(partial, sv.simulation.pps_sample, FRAME, rng=0)
respond = partial(partial, sv.simulation.add_nonresponse, rng=0)
TWO_EACH = {"E": 2, "H": 2, "M": 2}


def study(truth, draws=2):
    estimators = {"mean": lambda design: sv.mean(design, "ell", domain="stype")}
    draw = partial(sv.simulation.stratified_sample, FRAME, "stype", TWO_EACH)
    return lambda: sv.simulation.repeat(lambda rng: draw(rng=rng), estimators, truth, draws=draws)


TRUTH = FRAME.groupby("stype")["ell"].mean()


@cases(
    ("at least 2 and at most all", simple(0.1), simple(2), simple(len(FRAME))),
    (
        "its share of n=6; give n as a dict or Series by stratum",
        stratified("stype", 6),
        stratified("stype", TWO_EACH),
        stratified("stype", pd.Series(TWO_EACH)),
    ),
    ("no sample size for 'H', 'M'", stratified("stype", {"E": 2}), stratified("stype", TWO_EACH)),
    (
        "Every unit of the frame needs one",
        stratified(first_is(None, FRAME["stype"]), 50),
        stratified("stype", 50),
    ),
    ("Draw at least 2", clustered("dnum", 9, within=1), clustered("dnum", 9, within=2)),
    ("Give every unit a size above 0", by_size("ell", 50), by_size(FRAME["ell"] + 1, 50)),
    (
        "before subsets, weighting or replication",
        respond(schools().subset("ell > 0"), 0.5),
        lambda: respond(schools(), 0.5)().subset("ell > 0"),
    ),
    (
        "Choose another name=",
        respond(schools(responded=1), 0.5),
        respond(schools(responded=1), 0.5, name="again"),
    ),
    ("Give probabilities from 0 to 1", respond(schools(), 50), respond(schools(), 0.5)),
    ("at least two draws", study(TRUTH, draws=1), study(TRUTH)),
    ("Index truth like the estimates", study(TRUTH.to_numpy()), study(TRUTH)),
)
def test_simulation(advice, wrong, remedies):
    follow(wrong, advice, *remedies)
