"""The objects kept in the fixture of each storage format.

Write the current format's fixture with the oldest supported packages: python -m tests.stored
The fixture of a released format is never written again, and the classes that it names stay here.
"""

import dataclasses
import functools
import gzip
import pickle
from pathlib import Path

import numpy as np
import patsy
from scipy import stats

import surveymodels as sv
from surveymodels.persistence.storage import FORMAT_VERSION
from tests.helpers import FAMILIES, MODELS, POPULATION, SAMPLE, design_of, loglinear

FOLDER = Path(__file__).parent / "reference"


class Censored(sv.SurveyLikelihoodModel):
    """A model whose fit depends on an attribute that is set after it is built."""

    extra_params_names, cut = ("log_sigma",), 0.0

    def loglikeobs(self, params):
        mean, sigma = self.exog @ params[:-1], np.exp(params[-1])
        below = stats.norm.logcdf(self.cut, mean, sigma)
        return np.where(self.endog > self.cut, stats.norm.logpdf(self.endog, mean, sigma), below)

    def predict(self, params, exog=None):
        return (self.exog if exog is None else exog) @ params[:-1]


def build():
    return since_format_1() | since_format_2() | since_format_3()


def since_format_1():
    def halved(values):
        return np.asarray(values) / divisor

    divisor, population = 2, POPULATION[["x", "z", "group", "sex", "area"]].iloc[:2000].round(3)
    design = design_of(SAMPLE.iloc[:300])
    weighted = sv.adjust_nonresponse(design.subset("z < 2.95"), "answered", formula="~ x")
    weighted = sv.smooth_weights(sv.winsorize(sv.trim(weighted, upper=13), "y"), "y")
    weighted = sv.rake(
        sv.calibrate(weighted, "~ halved(z)", population), [population["sex"].value_counts()]
    )
    weighted = sv.normalize(sv.poststratify(weighted, population["group"].value_counts()), 2000)
    bootstrap = weighted.to_replicates("bootstrap", replicates=8)
    shipped = sv.ReplicateDesign(
        design.data,
        weights="w",
        repweights=design.to_replicates("fay").weights_frame().iloc[:, 1:],
        method="fay",
        rho=0.5,
    )
    local = sv.SurveyGLM.from_formula(
        "count ~ halved(x) + center(z)", shipped, family=FAMILIES.Poisson(), exposure="z"
    ).fit()
    fits = {name: MODELS[name](design, "x + group", population=population).fit() for name in MODELS}
    fits["loglinear"] = loglinear(design.to_replicates("jkn"), population=population).fit()
    known = sv.Population.from_totals({"x": 900.0, "group": {"a": 700, "b": 600, "c": 700}})
    panel = sv.link_relative(
        sv.datasets.simulate_panel(2, months=2, units=300).sample,
        **{"unit": "unit", "period": "month", "value": "employment", "weights": "weight"},
        cell="cell",
        method="smoothed",
        strata="size_class",
        replicates=5,
    )
    return fits | {
        "weighted": weighted,
        "bootstrap": bootstrap,
        "local function": local,
        "arrays": sv.SurveyMNLogit(
            design.data["status"], design.data[["x", "z"]], design=design
        ).fit(),
        "model": fits["ordered"].model,
        "rates": fits["mnlogit"].greg_total("area").ratio("low", ["low", "mid"]),
        "from totals": fits["linear"].greg_total(population=known),
        "quantiles": sv.quantile(design, "y", [0.4, 0.5]),
        "sequential": sv.sequential_ratio(design, "y", "z", population.groupby("sex")["z"].sum()),
        "panel": panel.rebenchmark(1, {0: 5000, 1: 6000}).aggregate(),
        "test": fits["loglinear"].gof(),
        "lr test": fits["logit"].lr_test(MODELS["logit"](design, "x").fit()),
        "sensitivity": fits["nonignorable"].sensitivity([0, 1]),
        "report": sv.weight_report(weighted),
    }


def since_format_2():
    class Range:
        def memorize_chunk(self, values):
            self.low, self.high = values.min(), values.max()

        def memorize_finish(self):
            pass

        def transform(self, values):
            return (values - self.low) / (self.high - self.low)

    def power(values, exponent):
        return values**exponent

    ranged, squared = patsy.stateful_transform(Range), functools.partial(power, exponent=2)  # noqa: F841
    population, least = POPULATION[["x", "z", "group", "sex", "area"]].iloc[:1000].round(3), 1.2
    design = design_of(SAMPLE.iloc[:150])
    assigned = design.assign(y2=lambda data: data["y"] + data["z"], cell=SAMPLE.index[:150] % 10)
    second = sv.two_phase(design, np.arange(150) % 5 > 1, strata="sex")
    areas = MODELS["linear"](design, "x + (1 | area)", population=population).fit()
    imputed = [sv.SurveyGLM.from_formula(f"{y} ~ x", assigned).fit() for y in ("y", "y2")]
    by_sex, by_cell = sv.mean(design, "y", domain="sex"), sv.mean(assigned, "y", domain="cell")
    covariates = assigned.data.groupby("cell")[["x"]].mean()
    area_level = sv.FayHerriot.from_formula("y ~ x", by_cell, covariates=covariates).fit()
    censored = Censored.from_formula("np.maximum(y, 11) ~ x", design)
    censored.cut = 11.0
    normal = sv.SurveyGLM.from_formula("y ~ ranged(x) + squared(z)", design).fit()
    normal.use_t, normal.note = False, "wave 1"
    other = sv.total(design_of(SAMPLE.iloc[150:300]), "group")
    return {
        "assigned": assigned.subset("y2 > 10 * @least"),
        "two phases": second,
        "totals of a phase": MODELS["linear"](second, "x").fit().greg_total(population=design),
        "calibrated to estimates": sv.calibrate(design, "~ group", other),
        "area effects": areas,
        "logit area effects": MODELS["logit"](design, "x + (1 | area)").fit(),
        "effects of areas": areas.area_effects(),
        "totals of areas": areas.prediction_total("area"),
        "Fay-Herriot": area_level,
        "eblup": area_level.eblup(),
        "pooled fits": sv.pool(imputed),
        "pooled margins": sv.pool(imputed).get_margeff(),
        "pooled means": sv.pool([sv.mean(assigned, y) for y in ("y", "y2")]),
        "arithmetic": 100 * (by_sex["Male"] - by_sex["Female"]) / sv.mean(design, "y"),
        "logarithm": np.log(by_sex),
        "applied": by_sex.apply(lambda means: means / least),
        "contrast": by_sex.contrast({"Male": 1, "Female": -1}),
        "shares": other.proportions(),
        "population subset": imputed[0].synthetic_total(
            population=sv.Population(population).subset("z > @least")
        ),
        "calibrated second phase": sv.calibrate(second, "~ x", design),
        "Cox": sv.SurveyCox.from_formula("z ~ x", design, status="event").fit(),
        "survival": sv.survival(design, "z", "event", at=[1.5, 2.5]),
        "instruments": sv.SurveyIV.from_formula("y ~ [count ~ x + z]", design).fit(),
        "crosstab": sv.crosstab(design, "sex", "event"),
        "correlation": sv.correlation(design, "x", "y"),
        "attribute": censored.fit(),
        "transform and use_t": normal,
    }


def since_format_3():
    @dataclasses.dataclass
    class Power:
        exponent: float = 2

        def __call__(self, values):
            return values**self.exponent

    class Hinge:
        __knot = 1.5

        def of(self, values):
            return values.map(lambda value: max(value - self.__knot, 0))

    def cubed(values):
        nonlocal calls
        calls += 1
        return Power(settings["powers"].get("x"))(values)

    calls = 0
    settings = {"powers": {"x": 3}, "cut": 11, "unread": "left out"}
    hinge = Hinge()  # noqa: F841
    design = design_of(SAMPLE.iloc[:100])
    fit = sv.SurveyGLM.from_formula("I(y - settings['cut']) ~ cubed(x) + hinge.of(z)", design).fit()
    population = POPULATION[["x", "z"]].iloc[:300].round(3)
    return {
        "entries and methods": fit,
        "function of the outcome": fit.prediction_total(population=population, of=Power()),
    }


def numbers(item):
    """Return what a user would read off an object."""
    if isinstance(item, sv.SurveyDesign | sv.ReplicateDesign):
        item = sv.mean(item, "y")
    if isinstance(item, sv.SurveyLikelihoodModel):
        item = item.fit()
    if isinstance(item, sv.SurveyResults):
        return np.r_[
            np.ravel(item.summary_frame()), np.ravel(item.predict(POPULATION[-3:]))
        ].tolist()
    if hasattr(item, "summary_frame"):
        return np.ravel(item.summary_frame().select_dtypes("number")).astype(float).tolist()
    return [item.pvalue] if hasattr(item, "pvalue") else item.steps["vif"].tolist()


if __name__ == "__main__":
    from tests import stored  # under its own name, by which the fixture finds Censored

    objects = stored.build()
    content = pickle.dumps((objects, {name: numbers(item) for name, item in objects.items()}))
    (FOLDER / f"format_{FORMAT_VERSION}.pickle.gz").write_bytes(gzip.compress(content, mtime=0))
