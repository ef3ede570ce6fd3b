"""Sums over risk sets against their definition."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from surveymodels.fitting.survival.risk_sets import FollowUp, RiskSets


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 40), st.integers(1, 4), st.booleans(), st.integers(0, 2**16))
def test_sums_are_exact_however_unequal_the_risks(size, groups, is_delayed, seed):
    rng = np.random.default_rng(seed)
    time = rng.integers(0, 12, size).astype(float)
    event = rng.random(size) < 0.6
    entry = time - rng.integers(1, 8, size)
    group = rng.integers(groups, size=size)
    sets = RiskSets(FollowUp(time, event, entry if is_delayed else None), group)

    # By definition: rows by the distinct pairs of a group and an event time.
    pairs = np.unique(np.column_stack([group, time])[event], axis=0)
    at_risk = (group[:, None] == pairs[:, 0]) & (time[:, None] >= pairs[:, 1])
    if is_delayed:
        at_risk &= entry[:, None] < pairs[:, 1]

    risks = 10 ** rng.uniform(-30, 30, size)
    hazards = 10 ** rng.uniform(-30, 30, len(pairs))
    assert_allclose(sets.times, pairs[:, 1])
    assert_allclose(sets.at_risk.covering(risks), risks @ at_risk, rtol=1e-13)
    assert_allclose(sets.at_risk.within(hazards), at_risk @ hazards, rtol=1e-13)
