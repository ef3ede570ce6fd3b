"""The results without data that are kept as a fixture, and what each must show when loaded.

It is written once, with the oldest supported packages: python -m tests.stored_without_data
"""

import gzip
import pickle
from pathlib import Path

import numpy as np

import surveymodels as sv
from tests.helpers import MODELS, POPULATION, SAMPLE, design_of, loglinear

FIXTURE = Path(__file__).parent / "reference" / "without_data_3.pickle.gz"
NEW_ROWS = POPULATION.iloc[700:704].assign(area=[1, 2, 3, 9])


def build():
    design = design_of(SAMPLE.iloc[:300])
    completions = [design.assign(x=design.data["x"] + shift * design.data["z"]) for shift in (0, 1)]
    replicates = design.to_replicates("fay").weights_frame().iloc[:, 1:]
    supplied = sv.ReplicateDesign(
        design.data, weights="w", repweights=replicates, method="fay", rho=0.5
    )
    fits = {name: MODELS[name](design, "center(z) + x + group").fit() for name in MODELS}
    fits["loglinear"] = loglinear(design).fit()
    fits["spline"] = MODELS["linear"](design, "bs(z, 4, lower_bound=1, upper_bound=3)").fit()
    fits["areas"] = MODELS["logit"](design, "x + (1 | area)").fit()
    fits["pooled"] = sv.pool(MODELS["linear"](each, "x").fit() for each in completions)
    estimates = {
        "means": sv.mean(design, "y", domain="psu"),
        "supplied": sv.total(supplied, "y", domain="psu"),
        "quantiles": sv.quantile(design, "y", 0.5, domain="sex"),
        "greg": fits["mnlogit"].greg_total("sex", population=POPULATION),
        "margins": fits["logit"].get_margeff(),
        "predicted": fits["logit"].get_prediction(NEW_ROWS),
        "histogram": sv.histogram(design, "y", 3),
        "crosstab": sv.crosstab(design, "sex", "group"),
        "survival": sv.survival(design, "z", "event", at=[1.5, 2]),
    }
    return fits | estimates


def numbers_of(result):
    if isinstance(result, sv.Estimates):
        tables = [result.summary_frame(), result.sum().summary_frame()]
    else:
        tables = [result.summary_frame(), result.get_prediction(NEW_ROWS).summary_frame()]
    return np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])


if __name__ == "__main__":
    kept = {
        name: (numbers_of(result).tolist(), pickle.dumps(result.remove_data(), protocol=5))
        for name, result in build().items()
    }
    with FIXTURE.open("xb") as file:
        file.write(gzip.compress(pickle.dumps(kept, protocol=5), mtime=0))
