"""The simulated cohort of reference/survival.R, with R's results for it."""

import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import surveymodels as sv
from tests import helpers
from tests.helpers import assert_same, design_of, infinitesimal_jackknife

R = json.loads((Path(__file__).parent / "reference" / "survival.json").read_text())
COHORT = pd.DataFrame(R["data"])
DESIGN = design_of(COHORT)
FEW_PSUS = COHORT.assign(stratum=0)  # differences in the weights take two fits for each PSU
SEXES = pd.Series({"f": 700, "m": 1000}).rename_axis("sex")
assert_matches_r = partial(helpers.assert_matches_r, among=R)


def chi_square(test):
    """Undo the adjustment of a Wald F."""
    return test.statistic * test.df_num * (test.df_denom + test.df_num - 1) / test.df_denom


def counted_and_repeated(data):
    """One sample, as rows with frequencies and as repeated rows."""
    counts = 1 + np.arange(len(data)) % 3
    repeated = data.loc[data.index.repeat(counts)]
    return design_of(data.assign(k=counts), freq="k"), design_of(repeated)


def second_phase(design):
    return sv.two_phase(design, np.arange(len(design.data)) % 5 < 3, strata="sex")


def calibrated(design):
    return sv.calibrate(design, "~ x", sv.Population.from_totals({"Intercept": 1700, "x": 700}))


def assert_holds_in_a_chain_of_steps(estimator, tests, data):
    """On a subset of a calibrated second phase, refits and a stored copy agree with derivatives."""

    def chain(design):
        phases = sv.two_phase(design, data.index % 5 < 3, probs=np.full(len(data), 0.6))
        return sv.poststratify(phases, sexes).subset(data.index % 7 > 0)

    sexes = data.groupby("sex")["w"].sum()
    linear, refitted = (
        estimator(chain(design)) for design in (design_of(data), infinitesimal_jackknife(data))
    )
    loaded = pickle.loads(pickle.dumps(linear))
    for other in (refitted, loaded):
        for pair in zip(other, linear, strict=True):
            assert_same(*pair, rtol=2e-5)
        assert_allclose(tests(other[0]), tests(linear[0]), rtol=2e-5)
