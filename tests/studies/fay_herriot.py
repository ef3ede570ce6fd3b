"""Area-level models on simulated areas: smoothing, the logit link, neighbours and benchmarks."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

import surveymodels as sv
from surveymodels import simulation
from tests.studies.report import SEED, show

FORMATS = {"covered": ".1%", "unsampled": ".1%", "width": ".4f", "rmse": ".4f", "bias": "+.4f"}
RATE_FORMATS = FORMATS | {"below 0": ".1%"}
CLUSTERS_IN_AREA = 50


def prevalence(rng, intercept=-2.2, area_sd=0.4, cluster_sd=0.5):
    """Return 70 areas of 50 clusters, and 20 people from each of 2 to 6 clusters in 62 of them."""
    areas = pd.DataFrame({"x": rng.normal(size=70), "size": rng.integers(5_000, 50_000, 70)})
    logits = intercept + 0.5 * areas["x"].to_numpy() + rng.normal(0, area_sd, 70)
    rates = special.expit(logits[:, None] + rng.normal(0, cluster_sd, (70, CLUSTERS_IN_AREA)))
    n_clusters = rng.integers(2, 7, 62)
    area = np.repeat(np.arange(62), n_clusters)
    cluster_rates = rates[area, np.concatenate([np.arange(count) for count in n_clusters])]
    psu = np.repeat(np.arange(len(area)), 20)
    weight = areas["size"].to_numpy()[area] / (20 * n_clusters[area])
    y = 1 * (rng.random(len(psu)) < cluster_rates[psu])
    rows = pd.DataFrame({"area": area[psu], "psu": psu, "w": weight[psu], "y": y})
    return areas.assign(truth=rates.mean(axis=1)).rename_axis("area"), rows


def means(rng):
    """Return 60 areas, and 25 units from each of 2 or 3 clusters in each."""
    areas = pd.DataFrame({"x": rng.normal(size=60)})
    truth = areas["x"].to_numpy() + rng.normal(0, 0.3, 60)
    area = np.repeat(np.arange(60), rng.integers(2, 4, 60))
    psu = np.repeat(np.arange(len(area)), 25)
    y = (truth[area] + rng.normal(0, 0.4, len(area)))[psu] + rng.normal(size=len(psu))
    rows = pd.DataFrame({"area": area[psu], "psu": psu, "w": 100.0, "y": y})
    return areas.assign(truth=truth).rename_axis("area"), rows


def clustered(rows, **options):
    return sv.SurveyDesign(rows, weights="w", psu="psu", **options)


def shipped(rows, method, **options):
    """Return replicates that were poststratified, as a file gives them: with no PSUs."""
    rows = rows.assign(group=np.arange(len(rows)) % 5)
    replicated = clustered(rows).to_replicates(method, **options)
    adjusted = sv.poststratify(replicated, rows.groupby("group")["w"].sum())
    weights = adjusted.weights_frame().iloc[:, 1:]
    return sv.ReplicateDesign(rows, weights="w", repweights=weights, method=method)


DESIGNS = {
    "one stratum": clustered,
    "areas as strata": partial(clustered, strata="area"),
    "shipped jackknife": partial(shipped, method="jk1"),
    "shipped bootstrap": partial(shipped, method="bootstrap", replicates=100, rng=0),
}


def eblup(direct, areas, **options):
    return sv.FayHerriot.from_formula("y ~ x", direct, covariates=areas, **options).fit().eblup()


def scored(found, truth):
    table = found.summary_frame()
    is_covered = (table["lower"] <= truth) & (truth <= table["upper"])
    error = table["estimate"] - truth
    return {
        "covered": is_covered.mean(),
        "unsampled": is_covered[found.n == 0].mean(),
        "width": (table["upper"] - table["lower"]).mean(),
        "rmse": (error**2).mean(),
        "bias": error.mean(),
        "below 0": (table["lower"] < 0).mean(),
    }


def repeated(draw, draws):
    """Average the scores of each estimator that ``draw`` returns, with the areas' true values."""
    rng = np.random.default_rng(SEED)
    scores = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.errors.SurveyWarning)
        for _ in range(draws):
            estimates, truth = draw(rng)
            scores.append(pd.DataFrame({k: scored(e, truth) for k, e in estimates.items()}).T)
    table = pd.concat(scores).groupby(level=0, sort=False).mean()
    return table.assign(rmse=np.sqrt(table["rmse"]))


def draw_means(rng, design):
    areas, rows = means(rng)
    direct = sv.mean(DESIGNS[design](rows), "y", domain="area")
    estimates = {"as known": eblup(direct, areas, smooth=False), "smoothed": eblup(direct, areas)}
    return estimates, areas["truth"]


def draw_rates(rng, design, everything=False, **population):
    areas, rows = prevalence(rng, **population)
    sample = DESIGNS[design](rows)
    direct = sv.mean(sample, "y", domain="area")
    rates = eblup(direct, areas, link="logit")
    estimates = {"identity, as known": eblup(direct, areas, smooth=False), "logit": rates}
    if everything:
        frame = areas.assign(y=direct.estimate, v=direct.se**2, n=direct.n)
        model = partial(sv.FayHerriot.from_formula, "y ~ x", frame, variance="v", link="logit")
        sizes = areas["size"]
        national = sv.mean(sample, "y") * float(sizes[:62].sum())
        national += float((rates * sizes).estimate[62:].sum())
        estimates |= {
            "identity, smoothed": eblup(direct, areas),
            "logit, a frame with n": model(n="n").fit().eblup(),
            "logit, a frame without n": model().fit().eblup(),
            "logit, benchmarked": (rates * sizes).benchmark(national) / sizes,
        }
    return estimates, areas["truth"]


def grid_pairs(n_rows, n_columns):
    """Return the pairs of cells of a grid that share a side."""
    cells = np.arange(n_rows * n_columns).reshape(n_rows, n_columns)
    first = np.r_[cells[:, :-1].ravel(), cells[:-1].ravel()]
    return pd.DataFrame({"area": first, "neighbor": np.r_[cells[:, 1:].ravel(), cells[1:].ravel()]})


def spatial_areas(rng, pairs, n_areas, rho):
    """Return areas with autoregressive effects, of which every tenth has no estimate."""
    adjacent = sparse.csr_matrix((np.ones(len(pairs)), pairs.to_numpy().T), (n_areas, n_areas))
    adjacent += adjacent.T
    weights = sparse.diags(1 / np.maximum(adjacent @ np.ones(n_areas), 1)) @ adjacent
    effects = spsolve(
        sparse.identity(n_areas, format="csr") - rho * weights, rng.normal(size=n_areas)
    )
    areas = pd.DataFrame({"x": rng.normal(size=n_areas), "v": rng.uniform(0.5, 3, n_areas)})
    truth = areas["x"] + effects
    y = truth + rng.normal(0, np.sqrt(areas["v"]))
    return areas.assign(truth=truth, y=y.mask(np.arange(n_areas) % 10 == 3))


def draw_spatial(rng, rho):
    pairs = grid_pairs(10, 12)
    areas = spatial_areas(rng, pairs, 123, rho)  # three are islands
    model = partial(sv.FayHerriot.from_formula, "y ~ x", areas, variance="v")
    estimates = {
        "independent": model().fit().eblup(),
        "spatial": model(neighbors=pairs).fit().eblup(),
    }
    return estimates, areas["truth"]


def draw_schools(rng):
    """The counties of California's schools are real, and the small ones differ most."""
    schools = sv.datasets.load_api().population
    counties = schools.groupby("cname")[["meals", "api00"]].mean()
    direct = sv.mean(simulation.simple_sample(schools, 400, rng=rng), "api00", domain="cname")
    areas = counties[["meals"]].rename(columns={"meals": "x"})
    estimates = {"as known": eblup(direct, areas, smooth=False), "smoothed": eblup(direct, areas)}
    return estimates, counties["api00"]


def draw_shares(rng, least_schools):
    """The share of schools that score under 550 is exactly 0 in many small counties."""
    schools = sv.datasets.load_api().population
    schools = schools.assign(y=1.0 * (schools["api00"] < 550), x=schools["meals"])
    counties = schools.groupby("cname")[["x", "y"]].mean()
    direct = sv.mean(simulation.simple_sample(schools, 400, rng=rng), "y", domain="cname")
    kept = counties.index[schools.groupby("cname").size() >= least_schools].tolist()
    links = ("identity", "logit")
    estimates = {link: eblup(direct, counties[["x"]], link=link)[kept] for link in links}
    return estimates, counties["y"][kept]


def main(draws):
    """The first table takes all the draws, and the others a fifth as many."""

    def table(cases):
        return pd.concat({name: repeated(draw, draws // 5) for name, draw in cases.items()})

    rates = partial(draw_rates, design="one stratum")
    show("A prevalence", repeated(partial(rates, everything=True), draws), RATE_FORMATS)
    cases = {name: partial(draw_rates, design=name) for name in list(DESIGNS)[1:]} | {
        "a prevalence of 3%": partial(rates, intercept=-3.8),
        "areas nearly alike": partial(rates, area_sd=0.15),
        "areas far apart": partial(rates, area_sd=0.9),
    }
    show("Other designs and populations", table(cases), RATE_FORMATS)

    cases = {name: partial(draw_means, design=name) for name in DESIGNS} | {"schools": draw_schools}
    formats = {name: style for name, style in FORMATS.items() if name != "unsampled"}
    show("Means", table(cases), formats)

    sizes = {"all counties": 1, "50 schools or more": 50}
    cases = {name: partial(draw_shares, least_schools=least) for name, least in sizes.items()}
    show("Shares of schools", table(cases), formats)

    cases = {f"rho {rho}": partial(draw_spatial, rho=rho) for rho in (0, 0.8)}
    show("Neighbours", table(cases), FORMATS)
