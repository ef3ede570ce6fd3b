"""The link-relative estimators on simulated panels of 400 cells; ``draws`` is not used."""

import time

import numpy as np

import surveymodels as sv
from tests.studies.report import SEED, show

POPULATIONS = {
    "jumpers and shocks": {},
    "calm": {"jumpers": 0, "shocks": 0},
    "turbulent": {"jumpers": 0.03, "shocks": 0.006},
    "steep size trend": {"size_trend": 0.006},
}
METHODS = {name: {"method": name} for name in ("unweighted", "weighted", "robust", "smoothed")}
METHODS["smoothed as in the paper"] = {"method": "smoothed", "pool": False, "guard": False}
METHODS["the same, guarded"] = {"method": "smoothed", "pool": False}
METHODS["smoothed, no atypical units"] = {"method": "smoothed", "atypical": None}


def estimate(panel, **options):
    columns = {"unit": "unit", "period": "month", "value": "employment", "weights": "weight"}
    return sv.link_relative(
        panel.sample, **columns, cell="cell", benchmark=panel.truth.xs(0, level="month"), **options
    )


def main(draws):
    rows = {}
    for population, shape in POPULATIONS.items():
        panel = sv.datasets.simulate_panel(400, rng=SEED, **shape)
        print(population, "units a cell:", panel.sample["unit"].nunique() / 400)
        for method, options in METHODS.items():
            start = time.perf_counter()
            table = estimate(panel, **options).revisions(panel.truth)
            rows[population, method] = {
                "monthly change": table.loc["change, %", "mean_absolute"],
                "level at 12 months": table.loc["last level, %", "mean_absolute"],
                "its bias": table.loc["last level, %", "mean"],
                "seconds": time.perf_counter() - start,
            }
    show(
        "Errors in percent",
        rows,
        dict.fromkeys(["monthly change", "level at 12 months", "its bias"], ".2f")
        | {"seconds": ".1f"},
    )

    panel, rows = sv.datasets.simulate_panel(400, rng=SEED), {}
    true = (panel.truth / panel.truth.groupby(level="cell").shift()).dropna()
    for method in ("weighted", "robust", "smoothed"):
        start = time.perf_counter()
        found = estimate(panel, method=method, strata=["cell", "size_class"], fpc="fpc", rng=SEED)
        error, last = found.growth - true, (found.levels - panel.truth).xs(12, level="month")
        rows[method] = {
            "RMS se over RMS error": np.sqrt((found.growth_se**2).mean() / (error**2).mean()),
            "growth covered": (error.abs() < 1.96 * found.growth_se).mean(),
            "level covered": (last.abs() < 1.96 * found.levels_se.xs(12, level="month")).mean(),
            "seconds": time.perf_counter() - start,
        }
    show(
        "Standard errors",
        rows,
        {
            "RMS se over RMS error": ".2f",
            "growth covered": ".1%",
            "level covered": ".1%",
            "seconds": ".0f",
        },
    )
