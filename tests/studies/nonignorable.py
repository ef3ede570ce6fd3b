"""Outcome-dependent nonresponse in stratified cluster samples, of classes and of an income."""

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import surveymodels as sv
from surveymodels import simulation
from surveymodels.models.nonignorable.cautions import is_weak
from surveymodels.models.nonignorable.instrument import instrument_test
from tests.studies.report import SEED, show, show_events

BUILD = sv.NonignorableResponseModel.from_formula
CLUSTERS = {120: {0: 20, 1: 25, 2: 35, 3: 40}, 24: {0: 4, 1: 5, 2: 7, 3: 8}}
ACCURACY = {"relative bias": ".2%", "mean se over SD": ".2f", "coverage": ".1%"}


def population(size=200_000):
    """Return clustered units with a class y of 1 to 3, on which their chance of response rises."""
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
    # Noise that neighbours share, so that a test which ignored the clusters would reject.
    frame["noise"] = rng.normal(size=psu.max() + 1)[psu] + rng.normal(size=size)
    frame["uniform"] = uniform
    return frame.assign(band=pd.qcut(frame["x"], 5, labels=False))


def with_income(frame, error=stats.norm):
    """Add an income whose logarithm has this error, scaled to a standard deviation of 0.6."""
    standard = (error.ppf(frame["uniform"]) - error.mean()) / error.std()
    logarithm = 10 + 0.5 * frame["x"] + 0.2 * frame["urban"] + 0.6 * standard
    chance = special.expit(1 - 0.8 * (logarithm - 10.25) - 0.4 * frame["urban"])
    return frame.assign(income=np.exp(logarithm), chance=chance)


def sample(frame, hidden, rng, clusters=120):
    """Draw a design in which the nonrespondents lack the column ``hidden``."""
    design = simulation.cluster_sample(frame, "psu", CLUSTERS[clusters], strata="stratum", rng=rng)
    return simulation.add_nonresponse(design, "chance", hide=hidden, rng=rng)


def streams(draws):
    return np.random.default_rng(SEED).spawn(draws)


def accuracy(study):
    table = study.summary_frame()
    table["relative bias"] = table["bias"] / table["truth"]
    table["mean se over SD"] = table["mean_se"] / table["sd"]
    return table


def class_totals(frame, draws):
    """Show each estimator's bias and coverage for the class totals."""
    known = sv.Population(frame[["x", "band"]])
    bands = frame["band"].value_counts()

    def draw(rng):
        return BUILD(
            "y ~ x", sample(frame, "y", rng), response="~ y + urban", population=known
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
    show("Class totals", accuracy(study), ACCURACY)


def income_study(frame, names, draws):
    """Return repeated estimates of total income, by the estimators named, or by all for None."""
    known = sv.Population(frame[["x", "urban", "band"]])

    def draw(rng):
        model = BUILD(
            "np.log(income) ~ x + urban",
            sample(frame, "income", rng),
            response="~ np.log(income) + urban",
            outcome="normal",
            population=known,
        )
        return model.fit(starts=1).original_scale()

    def ignorable(fit):
        design = sv.adjust_nonresponse(fit.model.design, "responded", formula="~ x + urban")
        return sv.total(design, "income")

    estimators = {
        "greg_total": lambda fit: fit.greg_total(),
        "imputed_total": lambda fit: fit.imputed_total(),
        "imputed_total, post-stratified": lambda fit: fit.imputed_total(poststrata="band"),
        "response_weighted_total": lambda fit: fit.response_weighted_total(),
        "prediction_total": lambda fit: fit.prediction_total(),
        "ignorable propensity weights": ignorable,
    }
    chosen = {name: estimators[name] for name in names or estimators}
    return simulation.repeat(draw, chosen, frame[["income"]].sum(), draws=draws, rng=SEED)


def income_totals(frame, draws):
    """Show the accuracy of total income, and what a skewed error does to it."""
    rows = {}
    for skewness in (0, 0.25, 0.5, -0.5):
        incomes = with_income(frame, stats.pearson3(skewness) if skewness else stats.norm)
        count = max(draws // 5, 2) if skewness else draws
        study = income_study(incomes, ["greg_total"] if skewness else None, count)
        show_events(f"skewness {skewness}, response rate {incomes['chance'].mean():.0%}", study)
        if not skewness:
            show("Totals of a lognormal income", accuracy(study).droplevel(1), ACCURACY)
        warned = study.events.loc[study.events["kind"] == "IdentificationWarning", "draw"]
        rows[f"{skewness:g}"] = accuracy(study).loc["greg_total", "income"].to_dict()
        rows[f"{skewness:g}"]["warned"] = warned.nunique() / count
    title = "greg_total of income, by the skewness of the error of its logarithm"
    show(title, rows, ACCURACY | {"warned": ".1%"})


def instrument_tests(frame, draws):
    """Show how often the instrument test rejects, and how often it warns.

    The test needs no fit, which with noise for an instrument would be slow.
    """
    kinds = {
        "classes": (frame, "y", "y", "multinomial"),
        "income": (with_income(frame), "income", "np.log(income)", "normal"),
    }
    cases = ("noise", "urban + x", 120), ("noise", "urban + x", 24), ("x", "urban", 24)
    rows = {}
    columns = ["rejects at 5%", "warned as weak"]
    for kind, (people, hidden, y, outcome) in kinds.items():
        for instrument, others, clusters in cases:
            verdicts = []
            for rng in streams(draws):
                model = BUILD(
                    f"{y} ~ {others} + {instrument}",
                    sample(people, hidden, rng, clusters),
                    response=f"~ {y} + {others}",
                    outcome=outcome,
                )
                test = instrument_test(model._specification)
                verdicts.append([test.pvalue < 0.05, is_weak(test)])
            name = kind, instrument, f"{clusters} clusters"
            rows[name] = pd.DataFrame(verdicts, columns=columns).mean()
    show("The instrument test", rows, dict.fromkeys(columns, ".1%"))


def bounds(frame, draws):
    """Show the width and coverage of the bounds, as shares of the true totals."""
    frame = frame.assign(high=frame["x"] > 0.3, faint=frame["x"] + 3 * frame["noise"])
    # If one class always responds, the truth is at an end of the bounds.
    on_edge = frame.assign(chance=frame["chance"].where(frame["y"] < 3, 1))
    cases = {
        "x in five groups": (frame, "x", 120),
        "x in five groups, 24 clusters": (frame, "x", 24),
        "x in two groups, truth at an end": (on_edge, "high", 120),
        "x plus three times noise": (frame, "faint", 120),
    }
    truth = frame["y"].value_counts().sort_index()
    rows = {}
    for name, (people, instrument, clusters) in cases.items():
        tables = []
        warned = 0
        for rng in streams(draws):
            model = BUILD("y ~ x", sample(people, "y", rng, clusters), response="~ y + urban")
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                tables.append(model.bounds(instruments=instrument).summary_frame())
            warned += bool(caught)
        table = pd.concat(tables).div(truth, axis=0, level="y")
        for assumption, ratios in table.groupby("assumption", sort=False):
            coverage = ((ratios["lower"] <= 1) & (ratios["upper"] >= 1)).groupby("y").mean()
            rows[name, assumption] = {
                "given": len(ratios) / len(truth) / draws,
                "warned": warned / draws if assumption == "instrument" else 0,
                "width of bounds": (ratios["most"] - ratios["least"]).mean(),
                "width of interval": (ratios["upper"] - ratios["lower"]).mean(),
                "least coverage": coverage.min(),
                "greatest coverage": coverage.max(),
            }
    show("Bounds on the class totals", rows, dict.fromkeys(rows[name, assumption], ".1%"))


def main(draws):
    frame = population()
    class_totals(frame, draws)
    income_totals(frame, draws)
    instrument_tests(frame, max(draws // 5, 2))
    bounds(frame, max(draws // 5, 2))
