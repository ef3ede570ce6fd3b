"""The variances of later stages, two phases, estimated controls and imputations, by sampling."""

import functools

import numpy as np
import pandas as pd
from scipy import special, stats

import surveymodels as sv
from surveymodels import simulation
from tests.studies.report import SEED, show, show_events


def _population():
    """A simulated population: 120 clusters of 16 to 48 people, who live in pairs."""
    rng = np.random.RandomState(SEED)
    sizes = 2 * rng.randint(8, 25, 120)
    cluster = np.repeat(np.arange(120), sizes)
    person = np.arange(len(cluster))
    frame = pd.DataFrame({"cluster": cluster, "person": person, "home": person // 2})
    frame["region"], frame["old"] = cluster % 4, person % 2
    frame["size"] = sizes[cluster]
    frame["x"] = rng.normal(size=len(frame)) + 0.3 * rng.normal(size=120)[cluster]
    frame["band"] = np.digitize(frame["x"], [-0.5, 0.7])
    shared = 0.5 * rng.normal(size=120)[cluster] + rng.normal(size=len(frame))[person // 2]
    frame["y"] = 5 + 2 * frame["x"] + frame["old"] + shared + rng.normal(size=len(frame))
    return frame


PEOPLE = _population()
TOTAL, MEAN = PEOPLE["y"].sum(), PEOPLE["y"].mean()


def _run(title, draws, draw, estimators, truth):
    study = simulation.repeat(draw, estimators, truth, draws=draws, rng=SEED)
    show_events(title, study)
    table = study.summary_frame().droplevel(1)
    table["bias over SD"] = table["bias"] / table["sd"]
    squares = pd.Series({name: np.nanmean(d[:, 0, 1] ** 2) for name, d in study.draws.items()})
    table["variance ratio"] = squares / table["sd"] ** 2
    table["width over SD"] = table["width"] / table["sd"]
    formats = {"bias over SD": ".2f", "variance ratio": ".2f", "coverage": ".1%"}
    show(title, table, formats | {"width over SD": ".1f"})


def total(design):
    return sv.total(design, "y")


def mean(design):
    return sv.mean(design, "y")


def replicated(method, estimator=total):
    count = 100 if method == "bootstrap" else None

    def estimate(design):
        seed = int(design.data.index.to_numpy().sum())
        return estimator(design.to_replicates(method, replicates=count, rng=seed))

    return estimate


def _some(groups, wanted, rng):
    """Mark a simple random sample of the wanted size in each group."""
    return pd.Series(rng.random(len(groups)), groups.index).groupby(groups).rank() <= wanted


def _clusters(count, rng):
    return PEOPLE[PEOPLE["cluster"].isin(rng.choice(120, count, replace=False))]


def later_strata(draws):
    def draw(rng):
        rows = _clusters(90, rng)
        rows = rows[_some(2 * rows["cluster"] + rows["old"], 2, rng)]
        return sv.SurveyDesign(
            rows, psu=["cluster", "person"], later_strata=["old"], fpc=[120, rows["size"] / 2]
        )

    def first_stage(design):
        return mean(sv.SurveyDesign(design.data, weights=design.weights, psu="cluster", fpc=120))

    estimators = {
        "linearized": mean,
        "jackknife": replicated("jk1", mean),
        "bootstrap": replicated("bootstrap", mean),
        "first stage alone": first_stage,
    }
    _run("Two stages with later strata, 90 of 120 clusters", draws, draw, estimators, MEAN)


def lonely_later_stage(draws):
    for words, even in (("half the clusters", 3), ("every cluster", 1)):

        def draw(rng, even=even):
            rows = _clusters(90, rng)
            rows = rows[_some(rows["cluster"], np.where(rows["cluster"] % 2, 1, even), rng)]
            return functools.partial(
                sv.SurveyDesign, rows, psu=["cluster", "person"], fpc=[120, "size"]
            )

        estimators = {
            rule: lambda declare, rule=rule: total(declare(lonely_psu=rule))
            for rule in ("adjust", "certainty")
        }
        _run(f"One person in {words}", draws, draw, estimators, TOTAL)


def certainty_psus(draws):
    cities = PEOPLE[PEOPLE["cluster"] < 4]

    def draw(rng):
        rows = cities[_some(cities["cluster"], 3, rng)]
        return sv.SurveyDesign(rows, psu=["cluster", "person"], fpc=[4, "size"])

    _run("Four certainty PSUs", draws, draw, {"linearized": total}, cities["y"].sum())


def unequal_probabilities(draws):
    frame = PEOPLE.iloc[:400].assign(size=lambda rows: np.exp(0.7 * rows["x"]))
    frame["y"] *= frame["size"]
    estimators = {
        "Brewer": total,
        "bootstrap": replicated("bootstrap"),
        "with replacement": lambda d: total(sv.SurveyDesign(d.data, weights=d.weights)),
    }
    draw = functools.partial(simulation.pps_sample, frame, "size", 120)
    _run("PPS, 120 of 400", draws, lambda rng: draw(rng=rng), estimators, frame["y"].sum())
    chance = np.minimum(0.2 * frame["size"].to_numpy(), 0.9)

    def poisson(rng):
        taken = rng.random(400) < chance
        joint = np.outer(chance[taken], chance[taken])
        np.fill_diagonal(joint, chance[taken])
        return sv.SurveyDesign(frame[taken], joint_probs=joint)

    estimators = {"jackknife": replicated("jk1", mean), "bootstrap": replicated("bootstrap", mean)}
    _run("Joint probabilities of a Poisson sample", draws, poisson, estimators, frame["y"].mean())


def supplied_domain(draws):
    cluster = np.arange(150) // 5
    factors = (cluster[:, None] != np.arange(30)) * 30 / 29

    def draw(rng):
        y = rng.normal(size=30)[cluster] + rng.normal(size=150)
        data = pd.DataFrame({"y": y, "w": 1.0, "inside": cluster < 3})
        design = sv.ReplicateDesign(data, weights="w", repweights=factors, method="jk1")
        return sv.mean(design, "y", domain="inside")[True]

    def design_df(found):
        table, margin = found.summary_frame(), stats.t.ppf(0.975, 29) * found.se
        return table.assign(lower=found.estimate - margin, upper=found.estimate + margin)

    estimators = {"the domain's df": lambda found: found, "the design's df": design_df}
    _run("Supplied jackknife, a domain in 3 of 30 PSUs", draws, draw, estimators, 0.0)


def two_phases(draws):
    def draw(rng):
        first = simulation.cluster_sample(PEOPLE, "cluster", 60, strata="region", rng=rng)
        rows = first.data
        chance = np.array([0.05, 0.1, 0.2])[rows["band"]]
        return first.assign(
            fixed=_some(rows["band"], np.array([20, 40, 60])[rows["band"]], rng),
            chance=chance,
            independent=rng.random(len(rows)) < chance,
            whole=rows["cluster"].isin(rng.choice(rows["cluster"].unique(), 30, replace=False)),
            responded=rng.random(len(rows)) < 0.6,
        )

    def second(first):
        return sv.two_phase(first, "fixed", strata="band")

    def greg(first):
        fit = sv.SurveyGLM.from_formula("y ~ x + old", second(first)).fit()
        return fit.greg_total(population=first)

    estimators = {
        "stratified": lambda d: mean(second(d)),
        "stratified, jackknife": replicated("jkn", lambda d: mean(second(d))),
        "stratified, bootstrap": replicated("bootstrap", lambda d: mean(second(d))),
        "independent": lambda d: mean(sv.two_phase(d, "independent", probs="chance")),
        "whole clusters": lambda d: mean(sv.two_phase(d, "whole")),
        "then nonresponse": lambda d: mean(
            sv.adjust_nonresponse(second(d), "responded", classes="band")
        ),
    }
    _run("Two phases, mean", draws, draw, estimators, MEAN)
    estimators = {
        "calibrated to the first": lambda d: total(sv.calibrate(second(d), "~ x + old", d)),
        "GREG on the first": greg,
    }
    _run("Two phases, total", draws, draw, estimators, TOTAL)


def nonresponse(draws):
    def draw(rng):
        design = simulation.cluster_sample(PEOPLE, "cluster", 96, rng=rng)
        rows = design.data
        return design.assign(
            by_band=rng.random(len(rows)) < np.array([0.4, 0.6, 0.8])[rows["band"]],
            by_x=rng.random(len(rows)) < special.expit(0.5 * rows["x"]),
            whole=(rng.random(120) < 0.6)[rows["cluster"]],
        )

    def clusters(design):
        return sv.adjust_nonresponse(design, "whole")

    estimators = {
        "classes": lambda d: mean(sv.adjust_nonresponse(d, "by_band", classes="band")),
        "propensity": lambda d: mean(sv.adjust_nonresponse(d, "by_x", formula="~ x")),
        "whole clusters": lambda d: mean(clusters(d)),
        "clusters, then people": lambda d: mean(
            sv.adjust_nonresponse(clusters(d), "by_band", classes="band")
        ),
    }
    _run("Nonresponse, 96 of 120 clusters", draws, draw, estimators, MEAN)


def calibration(draws):
    known = sv.Population.from_totals(PEOPLE[["x", "old"]].sum(), size=len(PEOPLE))

    def draw(rng):
        homes = simulation.cluster_sample(PEOPLE, "home", 150, rng=rng)
        return homes, simulation.simple_sample(PEOPLE, 400, rng=rng)

    def estimated(pair):
        return total(sv.calibrate(pair[0], "~ x", [sv.total(pair[1], "x"), sv.total(pair[1])]))

    def as_exact(pair):
        totals = sv.Population.from_totals(sv.total(pair[1], "x").estimate, size=len(PEOPLE))
        return total(sv.calibrate(pair[0], "~ x", totals))

    estimators = {
        "one factor a home": lambda p: total(sv.calibrate(p[0], "~ x", known, same_within="home")),
        "estimated totals": estimated,
        "estimated totals taken as exact": as_exact,
        "estimated post-strata": lambda p: total(
            sv.poststratify(p[0], sv.total(p[1], domain="band"))
        ),
    }
    _run("Calibration", draws, draw, estimators, TOTAL)

    def respondents(rng):
        design = simulation.simple_sample(PEOPLE, 1900, rng=rng)
        return design.subset(
            rng.random(1900) < np.exp(0.06 * (design.data["y"] - PEOPLE["y"].max()))
        )

    estimators = {
        name: lambda d, z=z: total(sv.calibrate(d, "~ x", known, method="raking", instruments=z))
        for name, z in (("instruments", "~ y"), ("ordinary calibration", None))
    }
    _run("Response that depends on the outcome", draws, respondents, estimators, TOTAL)


def imputations(draws):
    slope = np.polyfit(PEOPLE["x"], PEOPLE["y"], 1)[0]

    def draw(rng):
        """Impute five times from the posterior of a normal regression."""
        rows = PEOPLE.iloc[rng.choice(len(PEOPLE), 150)]
        x, y = np.c_[np.ones(150), rows["x"]], rows["y"].to_numpy()
        seen = rng.random(150) < special.expit(0.4 + 0.5 * x[:, 1])
        fitted, (squares,), *_ = np.linalg.lstsq(x[seen], y[seen], rcond=None)
        completed = {}
        for number in range(5):
            variance = squares / rng.chisquare(seen.sum() - 2)
            params = rng.multivariate_normal(fitted, variance * np.linalg.inv(x[seen].T @ x[seen]))
            completed[f"y{number}"] = np.where(seen, y, rng.normal(x @ params, variance**0.5))
        return sv.SurveyDesign(rows.assign(**completed).reset_index(drop=True))

    names = [f"y{number}" for number in range(5)]
    estimators = {
        "pooled": lambda d: sv.pool(sv.mean(d, names)),
        "one imputation": lambda d: sv.mean(d, "y0"),
    }
    _run("Five imputations, mean", draws, draw, estimators, MEAN)

    def regression(design):
        res = sv.pool([sv.SurveyGLM.from_formula(f"{y} ~ x", design).fit() for y in names])
        return res.conf_int().assign(estimate=res.params, se=res.bse).loc[["x"]]

    _run("Five imputations, slope", draws, draw, {"pooled": regression}, slope)
    median = {"pooled": lambda d: sv.pool(sv.quantile(d, names, 0.5))}
    _run("Five imputations, median", draws, draw, median, PEOPLE["y"].median())


def main(draws):
    later_strata(draws)
    lonely_later_stage(draws)
    certainty_psus(draws)
    unequal_probabilities(draws)
    supplied_domain(draws)
    two_phases(draws)
    nonresponse(draws)
    calibration(draws)
    imputations(draws)
