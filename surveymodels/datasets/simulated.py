"""Simulated populations. They use NumPy's frozen generator, so a seed always gives the same one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from surveymodels.errors.public_calls import public

# The coefficients in this module define the example populations, and are no estimates.
_STATUS_COUNTS = {"employed": 17_373, "unemployed": 4_433, "inactive": 9_029}
_AGE_CLASSES = ["15-24", "25-34", "35-44", "45-54", "55-64"]
_N_AREAS = 1500  # of about 20 persons each
_REGION_STARTS = [0.45 * _N_AREAS, 0.8 * _N_AREAS]  # the first areas of the middle and the north
_WOMEN_SHARE = 0.5
_FULL_REGISTRATION_AGE = 22  # younger unemployed persons register less often

_SIZE_CLASS_STARTS = [10, 20, 50, 100, 250]  # employees, from the second class on
_SAMPLING_FRACTIONS = np.array([0.025, 0.06, 0.12, 0.25, 0.5, 1.0])  # by size class
_MIN_PER_STRATUM = 2  # the fewest that give a variance


class Panel(NamedTuple):
    """What :func:`simulate_panel` returns: the monthly reports, and the true totals."""

    sample: pd.DataFrame
    truth: pd.Series


@public
def simulate_labour_force(rng: int = 1994) -> pd.DataFrame:
    """Simulate a labour-force population shaped like Lehtonen and Veijanen's section 4.3.

    The size, the class totals, the register's correlation with unemployment and the nonresponse
    rates follow that paper. No real person is in it.

    Parameters
    ----------
    rng : int
        The seed.

    Returns
    -------
    DataFrame
        30,835 persons with ``age``, ``age_class``, ``sex``, ``region``, ``area`` (a cluster of
        about 20 neighbours), ``jobseeker`` (registered), ``status`` and ``response_probability``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> sv.datasets.simulate_labour_force()["status"].value_counts(sort=False).to_dict()
    {'employed': 17373, 'unemployed': 4433, 'inactive': 9029}
    """
    random = np.random.RandomState(rng)
    n_persons = sum(_STATUS_COUNTS.values())
    age = random.randint(15, 65, n_persons)
    age_class = (age - 15) // 10
    is_woman = random.rand(n_persons) < _WOMEN_SHARE
    area = np.sort(random.randint(0, _N_AREAS, n_persons))
    region = np.searchsorted(_REGION_STARTS, area, side="right")
    is_inactive, is_unemployed = _draw_status(age, is_woman, region, area, random)
    status = np.select([is_unemployed, is_inactive], [1, 2], default=0)

    registration_rate = np.full(n_persons, 0.018)
    registration_rate[is_inactive] = 0.045
    registration_rate[is_unemployed] = 0.92
    registration_rate[is_unemployed & (age < _FULL_REGISTRATION_AGE)] = 0.7
    is_jobseeker = random.rand(n_persons) < registration_rate

    nonresponse_logit = -2.4 + 0.42 * is_jobseeker - 0.35 * is_woman - 0.3 * (region - 0.75)
    nonresponse_logit += np.array([0.1, 0.3, 0.05, -0.1, -0.35])[age_class]
    return pd.DataFrame(
        {
            "age": age,
            "age_class": pd.Categorical.from_codes(age_class, _AGE_CLASSES),
            "sex": pd.Categorical.from_codes(is_woman.astype(int), ["man", "woman"]),
            "region": pd.Categorical.from_codes(region, ["south", "middle", "north"]),
            "area": area,
            "jobseeker": pd.Categorical.from_codes(is_jobseeker.astype(int), ["no", "yes"]),
            "status": pd.Categorical.from_codes(status, list(_STATUS_COUNTS)),
            "response_probability": special.expit(-nonresponse_logit),
        }
    )


def _draw_status(
    age: np.ndarray,
    is_woman: np.ndarray,
    region: np.ndarray,
    area: np.ndarray,
    random: np.random.RandomState,
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the inactive, and then the unemployed among the others.

    Each is a latent logistic model with an area effect, cut where it gives the class's exact count.
    """
    n_persons = len(age)
    inactivity_effect, unemployment_effect = random.normal(0, 0.35, (2, _N_AREAS))

    inactivity = 0.33 * np.maximum(27 - age, 0) + 0.33 * np.maximum(age - 52, 0) + 0.45 * is_woman
    inactivity += inactivity_effect[area]
    inactivity += random.logistic(size=n_persons)
    is_inactive = _is_among_highest(inactivity, _STATUS_COUNTS["inactive"])

    unemployment = (
        0.07 * np.maximum(30 - age, 0)
        + 0.05 * np.maximum(age - 50, 0)
        + 0.2 * region
        - 0.2 * is_woman
    )
    unemployment += unemployment_effect[area]
    unemployment += random.logistic(size=n_persons)
    unemployment[is_inactive] = -np.inf
    return is_inactive, _is_among_highest(unemployment, _STATUS_COUNTS["unemployed"])


def _is_among_highest(scores: np.ndarray, count: int) -> np.ndarray:
    return scores > np.sort(scores)[-count - 1]


@public
def simulate_panel(
    cells: int = 20,
    *,
    months: int = 12,
    units: int = 2150,
    jumpers: float = 0.01,
    shocks: float = 0.002,
    size_trend: float = 0.002,
    response: float = 0.95,
    rng: int = 2014,
) -> Panel:
    """Simulate monthly employment in establishments, and a size-stratified panel drawn from them.

    Parameters
    ----------
    cells : int
        Estimation cells, such as industries by area.
    months : int
        Months after the benchmark, which is month 0.
    units : int
        Establishments in each cell; about 7% are sampled.
    jumpers : float
        The share that grew several times over after the frame fixed their stratum.
    shocks : float
        The monthly chance of a large, lasting change.
    size_trend : float
        How much slower monthly growth is for each unit of log size.
    response : float
        The monthly chance of reporting.
    rng : int
        The seed.

    Returns
    -------
    Panel
        ``sample`` has ``cell``, ``unit``, ``month``, ``employment``, ``weight``, ``size_class``
        and that stratum's population count ``fpc``. ``truth`` is employment by cell and month.

    Examples
    --------
    >>> import surveymodels as sv
    >>> sv.datasets.simulate_panel(3).truth.shape
    (39,)
    """
    random = np.random.RandomState(rng)
    shape = (cells, units)
    frame_size = np.ceil(random.lognormal(2.0, 1.25, shape))
    is_jumper = random.rand(*shape) < jumpers
    jump = np.where(is_jumper, random.lognormal(1.5, 0.5, shape), 1)
    by_month = [np.ceil(frame_size * jump)]
    for _ in range(months):
        by_month.append(_next_month(by_month[-1], shocks, size_trend, random))
    employment = np.stack(by_month, axis=-1)  # cells by units by months

    n_months = months + 1  # with the benchmark
    panel = _draw_panel(frame_size, random)
    sample = panel.loc[panel.index.repeat(n_months)].reset_index(drop=True)
    sample.insert(2, "month", np.tile(np.arange(n_months), len(panel)))
    sample.insert(3, "employment", employment.reshape(-1, n_months)[panel["unit"]].ravel())
    has_reported = random.rand(len(sample)) < response
    sample = sample[has_reported].reset_index(drop=True)

    index = pd.MultiIndex.from_product([range(cells), range(n_months)], names=["cell", "month"])
    truth = pd.Series(employment.sum(axis=1).ravel(), index, name="employment")
    return Panel(sample, truth)


def _next_month(
    employment: np.ndarray, shock_rate: float, size_trend: float, random: np.random.RandomState
) -> np.ndarray:
    """Return employment (cells by units) a month later, rounded at random to whole persons."""
    shape = employment.shape
    size = np.maximum(employment, 1)
    cell_trend = random.normal(0.001, 0.008, (len(employment), 1))
    trend = cell_trend - size_trend * (np.log(size) - 3.5)
    # Heavy-tailed, and smaller in large units. A t with 4 degrees of freedom has variance 2.
    noise = 0.14 * size**-0.3 * random.standard_t(4, shape) / np.sqrt(2)
    half_noise_variance = 0.0098 * size**-0.6  # offsets the growth that exp() makes of noise
    has_shock = random.rand(*shape) < shock_rate
    shock = np.where(has_shock, random.normal(0, 0.9, shape), 0)
    unrounded = employment * np.exp(trend + noise + shock - half_noise_variance)
    return np.floor(unrounded + random.rand(*shape))


def _draw_panel(frame_size: np.ndarray, random: np.random.RandomState) -> pd.DataFrame:
    """Return a row for each unit of a simple random sample in each cell and size class."""
    n_cells, n_units = frame_size.shape
    frame = pd.DataFrame(
        {"cell": np.repeat(np.arange(n_cells), n_units), "unit": np.arange(n_cells * n_units)}
    )
    frame["size_class"] = np.searchsorted(_SIZE_CLASS_STARTS, frame_size.ravel(), side="right")
    random_keys = pd.Series(random.rand(len(frame)))
    keys_by_stratum = random_keys.groupby([frame["cell"], frame["size_class"]])
    frame["fpc"] = keys_by_stratum.transform("size")

    allocated = np.ceil(_SAMPLING_FRACTIONS[frame["size_class"]] * frame["fpc"])
    n_drawn = np.minimum(np.maximum(allocated, _MIN_PER_STRATUM), frame["fpc"].to_numpy())
    frame["weight"] = frame["fpc"] / n_drawn
    return frame[keys_by_stratum.rank() <= n_drawn]
