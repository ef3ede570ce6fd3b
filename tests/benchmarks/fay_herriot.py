"""Area-level fits, with their predictions and errors, on simulated areas."""

import numpy as np
import pandas as pd
from scipy import spatial, special

import surveymodels as sv
from tests.studies.fay_herriot import spatial_areas


def with_neighbors(n_areas):
    """Random points and the sides of their triangulation stand for a map: six neighbours each."""
    rng = np.random.default_rng(0)
    triangles = spatial.Delaunay(rng.random((n_areas, 2))).simplices
    sides = np.vstack([triangles[:, [0, 1]], triangles[:, [1, 2]], triangles[:, [0, 2]]])
    pairs = pd.DataFrame(np.unique(np.sort(sides), axis=0))
    areas = spatial_areas(rng, pairs, n_areas, rho=0.7)
    return lambda: (
        sv.FayHerriot.from_formula("y ~ x", areas, variance="v", neighbors=pairs).fit().eblup()
    )


def with_logit_link(n_areas):
    """Each area has four clusters of 20, and the direct estimates are at hand."""
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"x": rng.normal(size=n_areas)}).rename_axis("area")
    rates = special.expit(-2 + 0.5 * areas["x"].to_numpy() + rng.normal(0, 0.4, n_areas))
    psu = np.repeat(np.arange(4 * n_areas), 20)
    rows = {"area": psu // 4, "psu": psu, "y": rng.random(len(psu)) < rates[psu // 4]}
    direct = sv.mean(sv.SurveyDesign(rows, psu="psu"), "y", domain="area")
    return lambda: (
        sv.FayHerriot.from_formula("y ~ x", direct, covariates=areas, link="logit").fit().eblup()
    )


CASES = {
    "Fay-Herriot with neighbours, 3,000 areas": (with_neighbors, 3000),
    "Fay-Herriot with a logit link, 3,000 areas": (with_logit_link, 3000),
}
