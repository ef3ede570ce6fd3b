"""Advice at the size limits, each of which is lowered here so that small data reach it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import follow
from tests.advice.schools import DISTRICTS, FRAME, SCHOOLS, districts, glm, schools
from tests.advice.test_panels import estimate

pytestmark = pytest.mark.slow

DESIGN = schools(thirds=pd.cut(SCHOOLS["meals"], 3, labels=False))
mean = partial(partial, sv.mean, DESIGN)
describe = partial(partial, sv.describe, DESIGN)
COUNTIES = sv.total(DESIGN, "band", domain="cname")
CELLS = sv.total(DESIGN, domain=["cname", "stype"])
REPLICATE_WEIGHTS = "design.weights.stack.MAX_MATRIX_ENTRIES"
SHIPPED = DISTRICTS.join(districts().to_replicates("jk1").weights_frame())
UNITS = sv.SurveyDesign(FRAME[:300])


def shipped(data):
    return lambda: sv.ReplicateDesign(data, weights="pw", repweights=r"replicate\d+", method="jk1")


def trimmed(design):
    return sv.mean(sv.trim(design, upper=1.1), "ell").se


def bootstrap(strata):
    design = sv.SurveyDesign(FRAME[:300], strata=strata, lonely_psu="adjust")
    return lambda: design.to_replicates("bootstrap", replicates=20, rng=0)


def poststratified(design):
    return sv.mean(sv.poststratify(design, FRAME["stype"].value_counts()), "ell", domain="cname").se


def greg(design, domain):
    return lambda: glm(design=design).greg_total(domain, population=FRAME).se


@pytest.mark.parametrize(
    ("limit", "value", "advice", "wrong", "remedies"),
    [
        (
            REPLICATE_WEIGHTS,
            70_000,
            "such as a bootstrap of 200, or linearize",
            lambda: trimmed(UNITS.to_replicates("jk1")),
            [
                lambda: trimmed(UNITS.to_replicates("bootstrap", replicates=200)),
                lambda: trimmed(UNITS),
            ],
        ),
        (
            REPLICATE_WEIGHTS,
            2500,
            "Keep every replicate, and pass only the rows",
            shipped(SHIPPED),
            [shipped(SHIPPED.query("stype == 'E'"))],
        ),
        (
            REPLICATE_WEIGHTS,
            9000,
            "Merge the strata that have a single unit",
            bootstrap(np.minimum(np.arange(300), 99)),
            [bootstrap("stype")],
        ),
        (
            REPLICATE_WEIGHTS,
            500,
            "Give a smaller replicates=",
            lambda: estimate(strata="cell", pool="past"),
            [lambda: estimate(strata="cell", pool="past", replicates=50)],
        ),
        (
            "design.variance.linearization._MAX_ENTRIES",
            2,
            "Use a replicate design",
            lambda: poststratified(DESIGN),
            [lambda: poststratified(DESIGN.to_replicates("fay"))],
        ),
        (
            "linalg.group_sums._MAX_SUMS",
            50,
            "Use fewer domains",
            greg(DESIGN, "cname"),
            [greg(DESIGN, "stype")],
        ),
        (
            "estimation.assisted.sample_totals.MAX_MATRIX_ENTRIES",
            50,
            "Use fewer domains",
            lambda: glm().hybrid_total("cname"),
            [lambda: glm().hybrid_total("stype")],
        ),
        (
            "estimation.direct.totals_and_means.MAX_TABLE_CELLS",
            50,
            "Use fewer domains",
            mean("band", domain="cname"),
            [mean("band", domain="stype")],
        ),
        (
            "estimation.results.estimate_table._MAX_COV_ENTRIES",
            2000,
            "Use .se, or reduce the estimates with .sum() or .contrast()",
            COUNTIES.cov,
            [
                lambda: COUNTIES.se,
                lambda: COUNTIES.sum("cname").cov(),
                lambda: COUNTIES.contrast({"low": 1, "high": -1}).cov(),
            ],
        ),
        (
            "estimation.algebra.derivations._MAX_CLASS_PAIRS",
            50,
            "Add over some levels with .sum() first",
            CELLS.proportions,
            [lambda: CELLS.sum("cname").proportions()],
        ),
        (
            "estimation.algebra.smooth_function._MAX_JACOBIAN_ENTRIES",
            50,
            "Use fewer",
            lambda: CELLS.apply(np.cumsum),
            [lambda: CELLS.sum("cname").apply(np.cumsum)],
        ),
        (
            "estimation.removal.records._MOST_WITH_COVARIANCE",
            50,
            "Do that first, or select at most 50",
            lambda: sv.total(DESIGN, "band", domain="cname").remove_data(),
            [
                lambda: COUNTIES.sum("cname").remove_data(),
                lambda: COUNTIES["low"].remove_data().sum().se,
            ],
        ),
        (
            "tables.crosstab.MAX_CELLS",
            50,
            "Group the values, as with pd.cut",
            lambda: sv.crosstab(DESIGN, "meals", "stype"),
            [lambda: sv.crosstab(DESIGN, pd.cut(SCHOOLS["meals"], 3), "awards")],
        ),
        (
            "tables.characteristics.MAX_CLASSES",
            50,
            "leave it out of categorical=",
            describe(["meals"], categorical="meals"),
            [describe(["thirds"], categorical="thirds"), describe(["meals"])],
        ),
        (
            "tables.describe.MAX_CLASSES",
            50,
            "Group its values first",
            describe(["ell"], by="meals"),
            [describe(["ell"], by="thirds")],
        ),
        (
            "tables.grids.MAX_TABLE_CELLS",
            50,
            "Use fewer",
            lambda: sv.histogram(DESIGN, "ell", 60),
            [lambda: sv.histogram(DESIGN, "ell", 40)],
        ),
        (
            "tables.distribution.MAX_TABLE_CELLS",
            50,
            "Use fewer of either",
            lambda: sv.histogram(DESIGN, "ell", 20, domain="stype"),
            [
                lambda: sv.histogram(DESIGN, "ell", 10, domain="stype"),
                lambda: sv.histogram(DESIGN, "ell", 20),
            ],
        ),
        (
            "tables.distribution.MAX_TABLE_CELLS",
            50,
            "Give fewer points with at=",
            lambda: sv.ecdf(DESIGN, "ell"),
            [lambda: sv.ecdf(DESIGN, "ell", at=[10, 50])],
        ),
    ],
)
def test_size_limits(monkeypatch, limit, value, advice, wrong, remedies):
    monkeypatch.setattr(f"surveymodels.{limit}", value)
    follow(wrong, advice, *remedies)


def test_replicates_times_weighting_cells(monkeypatch):
    monkeypatch.setattr("surveymodels.design.weights.cell_scaled._SMALL_STACK", 0)
    monkeypatch.setattr("surveymodels.design.weights.cell_scaled._MAX_FACTORS", 500)

    def scaled(design, column="stype"):
        return lambda: sv.poststratify(design, FRAME[column].value_counts())

    jackknife = DESIGN.to_replicates("jkn")
    fewer = DESIGN.to_replicates("bootstrap", replicates=100, rng=0)
    follow(
        scaled(jackknife),
        "Use fewer replicates or cells, or linearize",
        scaled(fewer),
        scaled(jackknife, "awards"),
        scaled(DESIGN),
    )
