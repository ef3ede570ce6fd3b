"""Outcome-dependent nonresponse in stratified cluster samples, with a continuous covariate."""

import numpy as np
import pandas as pd
from scipy import special

import surveymodels as sv
from surveymodels import simulation
from tests.studies.report import SEED, show, show_events


def population(size=200_000):
    rng = np.random.RandomState(SEED)
    psu = np.arange(size) // 25
    frame = pd.DataFrame(
        {"psu": psu, "stratum": psu % 4, "urban": rng.randint(0, 2, psu.max() + 1)[psu]}
    )
    frame["x"] = (
        rng.normal(0, 0.5, psu.max() + 1)[psu] + 0.2 * frame["stratum"] + rng.normal(size=size)
    )
    eta = np.c_[np.zeros(size), 0.3 + 1.2 * frame["x"], -0.8 + 2.2 * frame["x"]]
    cumulative = special.softmax(eta, axis=1).cumsum(axis=1)
    # Neighbours share part of their draw, which correlates outcomes and keeps the model true.
    uniform = special.ndtr(
        np.sqrt(0.1) * rng.normal(size=psu.max() + 1)[psu] + np.sqrt(0.9) * rng.normal(size=size)
    )
    frame["y"] = 1 + (uniform[:, None] > cumulative[:, :2]).sum(axis=1)
    frame["chance"] = special.expit(-0.6 + 0.8 * frame["y"] - 0.4 * frame["urban"])
    return frame.assign(band=pd.qcut(frame["x"], 5, labels=False))


def main(draws):
    frame = population()
    known, bands = sv.Population(frame[["x", "band"]]), frame["band"].value_counts()

    def draw(rng):
        design = simulation.cluster_sample(
            frame, "psu", {0: 20, 1: 25, 2: 35, 3: 40}, strata="stratum", rng=rng
        )
        design = simulation.add_nonresponse(design, "chance", hide="y", rng=rng)
        return sv.NonignorableResponseModel.from_formula(
            "y ~ x", design, response="~ y + urban", population=known
        ).fit()

    def poststratified(fit):
        design = fit.model.design
        return sv.total(
            sv.poststratify(design.subset("responded"), bands), design.data["y"].astype("category")
        )

    estimators = {
        "greg_total": lambda fit: fit.greg_total(),
        "imputed_total": lambda fit: fit.imputed_total(),
        "imputed_total, post-stratified": lambda fit: fit.imputed_total(poststrata="band"),
        "response_weighted_total": lambda fit: fit.response_weighted_total(),
        "post-stratified respondents": poststratified,
    }
    study = simulation.repeat(
        draw, estimators, frame["y"].value_counts().sort_index(), draws=draws, rng=SEED
    )
    show_events(f"nonignorable, response rate {frame['chance'].mean():.0%}", study)
    table = study.summary_frame()
    table = table.assign(
        **{
            "relative bias": table["bias"] / table["truth"],
            "mean se over SD": table["mean_se"] / table["sd"],
        }
    )
    show(
        "Class totals", table, {"relative bias": ".2%", "mean se over SD": ".2f", "coverage": ".1%"}
    )
