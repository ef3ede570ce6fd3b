"""Following the advice of the area-level model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import follow
from tests.models.test_fay_herriot_rates import AREAS as RATES
from tests.studies import fay_herriot as study

AREAS = RATES.assign(v=RATES["v"] + 0.001, g=list("ab") * 20)
PAIRS = study.grid_pairs(5, 8)
UPPER = np.eye(40, k=1)
COVARIATES, ROWS = study.means(np.random.default_rng(0))
DESIGN = study.clustered(ROWS)
DIRECT = sv.mean(DESIGN, "y", domain="area")
NAMED = AREAS.set_index(AREAS["area"] + 100)
ZEROS = RATES.assign(y=RATES["y"] * (RATES["x"] > 0.5), v=RATES["v"] * (RATES["x"] > 0.5))


def build(formula="y ~ x", data=AREAS, **options):
    """Return a call that builds the model, by default with the frame's variances."""
    if isinstance(data, pd.DataFrame):
        options = {"variance": "v", **options}
    return partial(sv.FayHerriot.from_formula, formula, data, **options)


def logit(formula="y ~ x", data=AREAS):
    return build(formula, data, link="logit", n="n", variance=None)


def of(direct, **options):
    return build(data=direct, covariates=COVARIATES, **options)


CASES = {
    "leave out the term with |": (build("y ~ x + (1 | area)"), build(), build("y ~ x + g")),
    "so leave out the term": (build("y ~ x + (x | g)"), build("y ~ x * g")),
    "Keep its intercept": (build("y ~ 0 + offset(x)"), build("y ~ offset(x)")),
    "as offset(x)": (build("y ~ 1", offset="x"), build("y ~ offset(x)")),
    "give link='logit'": (build(family="binomial"), build(link="logit", n="n")),
    "every area has an effect": (build(re_formula="1"), build()),
    "The design enters": (build(groups="g"), of(DIRECT)),
    "Give the direct estimates": (build(data=DESIGN), of(DIRECT)),
    "Give variance=": (build(variance=None), build()),
    "give variance= and n=": (build(smooth=True), build(smooth=True, n="n")),
    "Estimates with covariates=": (of(DIRECT, n="n"), of(DIRECT)),
    "sample sizes as n=, and": (build(data=RATES), build(data=RATES, n="n")),
    "Give the sample sizes as n=": (
        build(data=RATES, link="logit"),
        build(data=RATES, link="logit", n="n"),
    ),
    "Give n= alone": (build(data=AREAS.assign(v=0.0), link="logit"), logit()),
    "would pull every other area": (
        lambda: build(data=ZEROS)().fit(),
        lambda: build(data=ZEROS, link="logit", n="n")().fit(),
        lambda: build(data=ZEROS, n="n")().fit(),
    ),
    "Divide percentages": (logit(data=AREAS.eval("y = 100 * y")), logit()),
    "leave link out": (of(DIRECT, link="logit"), of(DIRECT)),
    "Give the sample size, or": (
        logit(data=AREAS.assign(n=np.r_[0, AREAS["n"][1:]])),
        logit(data=AREAS.assign(n=np.r_[0, AREAS["n"][1:]], y=np.r_[np.nan, AREAS["y"][1:]])),
    ),
    "or drop the term": (logit("y ~ x + z", AREAS.eval("z = y == 0")), logit()),
    "Use fewer terms": (
        logit(
            "y ~ x + g",
            AREAS.query("y > 0")[:3].pipe(lambda few: pd.concat([few, AREAS.query("y == 0")])),
        ),
        logit("y ~ 1"),
    ),
    "Model the areas' means": (
        of(sv.total(DESIGN, "y", domain="area")),
        of(sv.total(DESIGN, "y", domain="area"), smooth=False),
        of(DIRECT),
    ),
    "Leave out link=": (build(link="logit", neighbors=PAIRS), build(neighbors=PAIRS), logit()),
    "use set_index": (build(neighbors=PAIRS + 101), build(data=NAMED, neighbors=PAIRS + 101)),
    "add its transpose": (build(neighbors=UPPER), build(neighbors=UPPER + UPPER.T)),
    "diagonal to 0": (build(neighbors=np.ones((40, 40))), build(neighbors=1 - np.eye(40))),
    "pass .to_numpy()": (
        build(neighbors=pd.DataFrame(UPPER + UPPER.T, NAMED.index, NAMED.index)),
        build(neighbors=UPPER + UPPER.T),
    ),
    "two columns of areas": (build(neighbors={0: [1], 1: [0, 2]}), build(neighbors=PAIRS)),
    "Give 0 for areas": (build(neighbors=-UPPER - UPPER.T), build(neighbors=UPPER + UPPER.T)),
    "An island needs no pair": (
        build(neighbors=PAIRS.reindex(range(70))),
        build(neighbors=PAIRS.reindex(range(70)).dropna()),
    ),
    "Give from_formula neighbors=": (
        lambda: build()().fit().rho,
        lambda: build(neighbors=PAIRS)().fit().rho,
    ),
    "(means * sizes).benchmark(total) / sizes": (
        lambda: build()().fit().eblup().benchmark(200),
        lambda: (build()().fit().eblup() * AREAS["n"]).benchmark(200) / AREAS["n"],
    ),
}


@pytest.mark.parametrize("advice", CASES)
def test_the_advice_works(advice):
    call, *remedies = CASES[advice]
    follow(call, advice, *remedies)


def test_advice_for_other_models_is_not_given():
    model = build()()
    res = model.fit()
    for call in (lambda: model.fit(gtol=1), lambda: res.predict(linear=True)):
        with pytest.raises(TypeError, match="Leave it out"):
            call()
