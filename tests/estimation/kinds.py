"""Every kind of estimate that the package returns, by domain, from columns with any names."""

import functools
from dataclasses import dataclass

import numpy as np

import surveymodels as sv
from tests.helpers import FAMILIES, POPULATION

_ROWS = 240
_RANDOM = np.random.RandomState(3)
_UNITS = POPULATION.iloc[:1200].assign(
    county=lambda d: np.arange(len(d)) % 11,
    first=lambda d: d["y"] + _RANDOM.normal(0, 2, 11)[d["county"]] + 20,
    second=lambda d: d["first"] / 2 + _RANDOM.normal(0, 1, 11)[d["county"]] + 3 * d["z"],
    w=_RANDOM.uniform(4, 6, 1200),
)
_NOISE = _RANDOM.normal(size=(3, _ROWS))


@dataclass(frozen=True)
class Survey:
    """A simulated survey whose domain and first outcome have these names."""

    domain: str = "group"
    outcome: str = "first"

    @functools.cached_property
    def population(self):
        return _UNITS.rename(columns={"group": self.domain, "first": self.outcome})

    @functools.cached_property
    def rows(self):
        return self.population.iloc[:_ROWS]

    @functools.cached_property
    def design(self):
        return self.declared(self.rows)

    @functools.cached_property
    def other(self):
        return sv.SurveyDesign(self.population.iloc[-200:].assign(w=6), weights="w", psu="psu")

    def declared(self, rows):
        return sv.SurveyDesign(rows, weights="w", strata="stratum", psu="psu")

    @functools.cached_property
    def completions(self):
        outcomes = [self.outcome, "second"]
        return [
            self.declared(self.rows.assign(**{y: self.rows[y] + noise for y in outcomes}))
            for noise in _NOISE
        ]

    def above_median(self, y):
        return self.design.assign(high=self.rows[y] > self.rows[y].median())

    def linear(self, y, design=None, more=""):
        return sv.SurveyGLM.from_formula(f"{y} ~ x{more}", design or self.design).fit()

    def logit(self, y):
        family = FAMILIES.Binomial()
        return sv.SurveyGLM.from_formula("high ~ x", self.above_median(y), family=family).fit()

    def mixed(self, y):
        design = sv.SurveyDesign(self.rows.query("county > 1"))
        return self.linear(y, design, " + (1 | county)")

    def over_population(self, total):
        return total(self.domain, population=self.population)


def _calibrated(s):
    return sv.poststratify(s.design, sv.total(s.other, "sex"))


def _responding(s, y):
    census = sv.SurveyDesign(s.rows, fpc=300)
    return sv.adjust_nonresponse(census, "answered", classes="area" if y == "second" else "sex")


def _second_phase(s):
    return sv.two_phase(sv.SurveyDesign(s.rows, fpc=1200), "answered", strata="sex")


KINDS = {
    "total": lambda s, y: sv.total(s.design, y, domain=s.domain),
    "mean": lambda s, y: sv.mean(s.design, y, domain=s.domain),
    "shares": lambda s, y: sv.mean(s.above_median(y), "high", domain=s.domain),
    "several": lambda s, y: sv.mean(s.above_median(y), ["high", "sex", "z"], domain=s.domain),
    "replicated": lambda s, y: sv.ratio(s.design.to_replicates("jkn"), y, "z", domain=s.domain),
    "quantile": lambda s, y: sv.quantile(s.design, y, [0.4, 0.5], domain=s.domain),
    "variance": lambda s, y: sv.variance(s.design, y, domain=s.domain),
    "crosstab": lambda s, y: sv.crosstab(
        s.above_median(y), s.domain, "high", normalize="index", test=False
    ),
    "survival": lambda s, y: sv.survival(
        s.design.assign(time=s.rows[y].rank()), "time", "event", [130, 170], s.domain
    ),
    "greg": lambda s, y: s.over_population(s.linear(y).greg_total),
    "greg of a class": lambda s, y: s.over_population(s.logit(y).greg_total),
    "hybrid": lambda s, y: s.logit(y).hybrid_total(s.domain),
    "prediction": lambda s, y: s.over_population(s.linear(y).prediction_total),
    "margins": lambda s, y: s.logit(y).get_margeff(domain=s.domain),
    "predicted": lambda s, y: s.logit(y).get_prediction({"x": [-3, 0, 1]}),
    "mixed": lambda s, y: s.over_population(s.mixed(y).prediction_total),
    "two-phase": lambda s, y: sv.total(_second_phase(s), y, domain=s.domain),
    "nonresponse": lambda s, y: sv.total(_responding(s, y), y, domain=s.domain),
    "calibrated": lambda s, y: sv.total(_calibrated(s), y, domain=s.domain),
    "two surveys": lambda s, y: (
        sv.mean(s.design, y, domain=s.domain) - sv.mean(s.other, "z", domain=s.domain).independent()
    ),
    "pooled": lambda s, y: sv.pool(sv.mean(each, y, domain=s.domain) for each in s.completions),
    "pooled greg": lambda s, y: s.over_population(
        sv.pool(s.linear(y, each) for each in s.completions).greg_total
    ),
}
SURVEY = Survey()


@functools.cache
def estimates_of(kind):
    """Return two estimates of one kind, and the first again from a call of its own."""
    return [KINDS[kind](SURVEY, y) for y in ("first", "second", "first")]
