"""How often each test rejects a true hypothesis at 5%, in unequally weighted cluster samples."""

import numpy as np
import pandas as pd
from scipy import special

import surveymodels as sv
from tests.helpers import FAMILIES
from tests.studies.report import SEED, show


def pvalues(rng, psus=60, size=25):
    psu = np.repeat(np.arange(psus), size)

    def clustered():
        return special.ndtr(
            0.5 * rng.normal(size=psus)[psu] + np.sqrt(0.75) * rng.normal(size=len(psu))
        )

    data = pd.DataFrame(
        {"psu": psu, "x": rng.normal(size=len(psu)), "w": rng.lognormal(0, 0.5, len(psu))}
    )
    data = data.assign(a=(3 * clustered()).astype(int), b=(3 * clustered()).astype(int))
    data["y"] = clustered() < special.expit(data["x"])
    design = sv.SurveyDesign(data, weights="w", psu="psu")
    full, small = (
        sv.SurveyGLM.from_formula(f, design, family=FAMILIES.Binomial()).fit()
        for f in ("y ~ x + C(a)", "y ~ x")
    )
    table = sv.LogLinearIPF.from_formula("~ a", design, given="b").fit()
    return {
        "adjusted Wald": full.wald_test_terms().table.loc["C(a)", "pvalue"],
        "working likelihood ratio": full.lr_test(small).pvalue,
        "weights_test": float(full.weights_test().pvalue),
        "weight_independence_test": float(table.weight_independence_test().pvalue),
        **{f"Pearson, {name}": p for name, p in table.gof().pvalues["pearson"].items()},
    }


def main(draws):
    found = pd.DataFrame([pvalues(rng) for rng in np.random.default_rng(SEED).spawn(draws)])
    show("Levels", (found < 0.05).mean().to_frame("rejects"), {"rejects": ".1%"})
