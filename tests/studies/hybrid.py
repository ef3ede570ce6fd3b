"""The hybrid against Horvitz-Thompson, in a simulated population that follows SIPP's Model 1."""

import numpy as np

import surveymodels as sv
from surveymodels import simulation
from tests.studies.report import SEED, show, show_events

GIVEN, DOMAIN = ["cover1", "labor1", "college"], ["labor1", "college"]
RIGHT = "~ cover2*labor2*labor1 + cover2*cover1 + cover2*college + labor2*college"
WRONG = "~ cover2*labor2 + cover2*cover1 + cover2*college + labor2*labor1 + labor2*college"


def main(draws):
    fit = sv.LogLinearIPF.from_formula(RIGHT, sv.datasets.load_sipp(), freq="n", given=GIVEN).fit()
    counts = (200_000 * fit.cell_proportions().estimate).round().astype(int)
    frame = counts.index.repeat(counts).to_frame(index=False).astype("category")
    # The uninsured are sampled at one and a half times the rate, so the weights depend on f alone.
    sizes = frame["cover1"].value_counts() * np.array([1, 1.5])
    sizes = (3878 * sizes / sizes.sum()).round()

    def model(formula, design, weighted=True):
        return sv.LogLinearIPF.from_formula(formula, design, given=GIVEN, weighted=weighted).fit()

    estimators = {
        "HT": lambda design: model(RIGHT, design).direct_total(DOMAIN),
        "hybrid, right model": lambda design: model(RIGHT, design).hybrid_total(DOMAIN),
        "hybrid, right model, unweighted": lambda design: model(RIGHT, design, False).hybrid_total(
            DOMAIN
        ),
        "hybrid, wrong model": lambda design: model(WRONG, design).hybrid_total(DOMAIN),
    }
    truth = counts.groupby([*DOMAIN, "cover2", "labor2"]).sum()
    study = simulation.repeat(
        lambda rng: simulation.stratified_sample(frame, "cover1", sizes, rng=rng),
        estimators,
        truth,
        draws=draws,
        rng=SEED,
    )
    show_events("hybrid", study)
    table = study.summary_frame()
    table = table[table["truth"] < 0.01 * len(frame)]
    print(f"{len(table) // 4} cells under 1% of the population")
    table["SD over HT's"] = np.sqrt(table["design_effect"])
    table["RMSE over HT's"] = table["rmse"] / np.tile(table.loc["HT", "rmse"], 4)
    table["mean absolute bias"] = (table["bias"] / table["truth"]).abs()
    rows = table.groupby(level=0, sort=False).mean()
    rows["largest bias"] = table["mean absolute bias"].groupby(level=0).max()
    ratios = dict.fromkeys(["SD over HT's", "RMSE over HT's"], ".2f")
    show(
        "Small cells",
        rows,
        ratios | dict.fromkeys(["mean absolute bias", "largest bias", "coverage"], ".1%"),
    )
