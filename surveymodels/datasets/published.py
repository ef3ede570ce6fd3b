"""Public data that come with the package."""

from __future__ import annotations

from importlib import resources
from typing import NamedTuple

import pandas as pd


class Schools(NamedTuple):
    """What :func:`load_api` returns: all California schools, and four samples of them."""

    population: pd.DataFrame
    simple: pd.DataFrame
    stratified: pd.DataFrame
    cluster: pd.DataFrame
    two_stage: pd.DataFrame


class SampleAndPopulation(NamedTuple):
    """What :func:`load_norway` returns: the sample's counts, and the population's."""

    sample: pd.DataFrame
    population: pd.DataFrame


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "files" / f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")


def load_api() -> Schools:
    """Load California's Academic Performance Index for 2000: all 6,194 schools and four samples.

    Source: California Department of Education, through Thomas Lumley's R package ``survey``.

    ``snum``, ``dnum`` and ``cname`` are the school, district and county; ``stype`` is elementary,
    high or middle; ``api00`` and ``api99`` are the scores; ``meals`` and ``ell`` are the percent
    on subsidized meals and learning English. ``band`` is ``api00`` as low (to 600), mid (to 750)
    or high. The samples have the weight ``pw`` and population counts ``fpc``.

    Returns
    -------
    Schools
        The frames ``population``, ``simple``, ``stratified`` (by ``stype``), ``cluster`` (of
        districts) and ``two_stage`` (districts then schools, with ``fpc1`` and ``fpc2``).

    Examples
    --------
    >>> import surveymodels as sv
    >>> [len(frame) for frame in sv.datasets.load_api()]
    [6194, 200, 200, 183, 126]
    """
    frames = [_read(f"api{name}") for name in ("pop", "srs", "strat", "clus1", "clus2")]
    for frame in frames:
        frame["band"] = pd.cut(frame["api00"], [0, 600, 750, 1000], labels=["low", "mid", "high"])
    return Schools(*frames)


def load_nhanes() -> pd.DataFrame:
    """Load an extract of the 2009-2010 National Health and Nutrition Examination Survey.

    Source: US National Center for Health Statistics, through Thomas Lumley's R package ``survey``.

    Returns
    -------
    DataFrame
        The design (``SDMVSTRA``, ``SDMVPSU``, ``WTMEC2YR``), ``HI_CHOL`` (1 for total cholesterol
        over 240 mg/dl), ``race`` (1 Hispanic, 2 white, 3 black, 4 other), ``agecat`` and
        ``RIAGENDR`` (1 male, 2 female).

    Examples
    --------
    >>> import surveymodels as sv
    >>> sv.datasets.load_nhanes().shape
    (8591, 7)
    """
    return _read("nhanes")


def load_sipp() -> pd.DataFrame:
    """Load California's labour status and health cover in two waves of the 2004 SIPP panel.

    Source: US Census Bureau, as Table 1 of Thibaudeau, Slud and Gottschalck (2017). These are
    sample counts; the survey's weights were not published with them.

    Returns
    -------
    DataFrame
        ``college``, ``labor1``, ``cover1``, ``labor2``, ``cover2`` and the count ``n``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> int(sv.datasets.load_sipp()["n"].sum())
    3878
    """
    return _read("sipp_california")


def load_norway() -> SampleAndPopulation:
    """Load household sizes from the 1992 Norwegian Consumer Expenditure Survey.

    Source: Statistics Norway, as Tables A1 and 7 of Belsby and Bjørnstad (1997).

    Returns
    -------
    SampleAndPopulation
        ``sample`` has ``urban``, registered ``family`` size, household ``size`` (missing for
        nonresponse; 5 is five or more), the count ``n`` and the equal ``weight``. ``population``
        has the ``persons`` by ``family`` size.

    Examples
    --------
    >>> import surveymodels as sv
    >>> int(sv.datasets.load_norway().sample["n"].sum())
    1698
    """
    sample = _read("norway_sample")
    population = _read("norway_population")
    sample["weight"] = population["persons"].sum() / sample["n"].sum()
    return SampleAndPopulation(sample, population)
