"""Simulated populations. They use NumPy's frozen generator, so a seed always gives the same one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from surveymodels.errors.public_calls import public

_STATUS_COUNTS = {"employed": 17_373, "unemployed": 4_433, "inactive": 9_029}
_AGE_CLASSES = ["15-24", "25-34", "35-44", "45-54", "55-64"]
_SIZE_LIMITS = [10, 20, 50, 100, 250]
_SAMPLING_FRACTIONS = np.array([0.025, 0.06, 0.12, 0.25, 0.5, 1.0])


class Panel(NamedTuple):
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
    size = sum(_STATUS_COUNTS.values())
    areas = 1500
    age = random.randint(15, 65, size)
    is_woman = random.rand(size) < 0.5
    area = np.sort(random.randint(0, areas, size))
    region = np.searchsorted([0.45 * areas, 0.8 * areas], area, side="right")
    local = random.normal(0, 0.35, (2, areas))[:, area]

    def highest(score: np.ndarray, count: int) -> np.ndarray:
        return score > np.sort(score)[-count - 1]

    away = 0.33 * np.maximum(27 - age, 0) + 0.33 * np.maximum(age - 52, 0) + 0.45 * is_woman
    inactive = highest(away + local[0] + random.logistic(size=size), _STATUS_COUNTS["inactive"])
    risk = (
        0.07 * np.maximum(30 - age, 0)
        + 0.05 * np.maximum(age - 50, 0)
        + 0.2 * region
        - 0.2 * is_woman
    )
    risk = np.where(inactive, -np.inf, risk + local[1] + random.logistic(size=size))
    unemployed = highest(risk, _STATUS_COUNTS["unemployed"])
    on_register = np.where(
        unemployed, np.where(age < 22, 0.7, 0.92), np.where(inactive, 0.045, 0.018)
    )
    jobseeker = random.rand(size) < on_register
    age_class = (age - 15) // 10
    refusal = -2.4 + 0.42 * jobseeker - 0.35 * is_woman - 0.3 * (region - 0.75)
    refusal += np.array([0.1, 0.3, 0.05, -0.1, -0.35])[age_class]
    return pd.DataFrame(
        {
            "age": age,
            "age_class": pd.Categorical.from_codes(age_class, _AGE_CLASSES),
            "sex": pd.Categorical.from_codes(1 * is_woman, ["man", "woman"]),
            "region": pd.Categorical.from_codes(region, ["south", "middle", "north"]),
            "area": area,
            "jobseeker": pd.Categorical.from_codes(1 * jobseeker, ["no", "yes"]),
            "status": pd.Categorical.from_codes(
                1 * unemployed + 2 * inactive, list(_STATUS_COUNTS)
            ),
            "response_probability": special.expit(-refusal),
        }
    )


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
    on_frame = np.ceil(random.lognormal(2.0, 1.25, shape))
    jumped = np.where(random.rand(*shape) < jumpers, random.lognormal(1.5, 0.5, shape), 1)
    history = [np.ceil(on_frame * jumped)]
    for _ in range(months):
        size = np.maximum(history[-1], 1)
        trend = random.normal(0.001, 0.008, (cells, 1)) - size_trend * (np.log(size) - 3.5)
        noise = 0.14 * size**-0.3 * random.standard_t(4, shape) / np.sqrt(2)
        shock = np.where(random.rand(*shape) < shocks, random.normal(0, 0.9, shape), 0)
        grown = history[-1] * np.exp(trend + noise + shock - 0.0098 * size**-0.6)
        history.append(np.floor(grown + random.rand(*shape)))
    employment = np.stack(history, axis=-1)

    frame = pd.DataFrame(
        {"cell": np.repeat(np.arange(cells), units), "unit": np.arange(cells * units)}
    )
    frame["size_class"] = np.searchsorted(_SIZE_LIMITS, on_frame.ravel(), side="right")
    strata = pd.Series(random.rand(len(frame))).groupby([frame["cell"], frame["size_class"]])
    frame["fpc"] = strata.transform("size")
    wanted = np.ceil(_SAMPLING_FRACTIONS[frame["size_class"]] * frame["fpc"])
    drawn = np.minimum(np.maximum(wanted, 2), frame["fpc"])
    frame["weight"] = frame["fpc"] / drawn
    frame = frame[strata.rank() <= drawn]
    sample = frame.loc[frame.index.repeat(months + 1)].reset_index(drop=True)
    sample.insert(2, "month", np.tile(np.arange(months + 1), len(frame)))
    sample.insert(3, "employment", employment.reshape(-1, months + 1)[frame["unit"]].ravel())
    sample = sample[random.rand(len(sample)) < response].reset_index(drop=True)
    index = pd.MultiIndex.from_product([range(cells), range(months + 1)], names=["cell", "month"])
    return Panel(sample, pd.Series(employment.sum(axis=1).ravel(), index, name="employment"))
