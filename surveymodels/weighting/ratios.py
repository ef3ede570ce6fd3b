"""Ratio estimators, which are weighting steps followed by a direct estimate."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.data.definitions import StepDefinition, outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.weights.steps import Rescaling
from surveymodels.errors.messages import check_choice
from surveymodels.errors.public_calls import public
from surveymodels.estimation.direct.totals_and_means import direct_record
from surveymodels.estimation.direct.variables import read_analysis
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Columns, Domain
from surveymodels.weighting.cells import poststratification
from surveymodels.weighting.margins import NEEDED, Margin
from surveymodels.weighting.nonresponse import WeightingClasses, read_response


@public
@recorded
def ratio_total(
    design: Design,
    y: Column,
    x: Column,
    totals: pd.Series | Estimates | float,
    *,
    domain: Domain = None,
) -> Estimates:
    """Estimate the total of ``y`` from its ratio to ``x``, whose total is known.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y, x : column
    totals : float, Series or Estimates
        One total of ``x`` gives the combined ratio estimator. Totals by stratum, with the index
        named after it, give the separate one.
    domain : column or list of columns, optional

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import surveymodels as sv
    >>> api = sv.datasets.load_api()
    >>> design = sv.SurveyDesign(api.stratified, strata="stype", fpc="fpc")
    >>> known = api.population.groupby("stype")["api99"].sum()
    >>> sv.ratio_total(design, "api00", "api99", known).estimate.round(-3).tolist()
    [4118000.0]
    """
    sample = sample_of(design)
    analysis = read_analysis(sample, {"y": y, "x": x}, None)
    sample = sample.after(Rescaling(1.0 * analysis.is_used, StepDefinition("complete rows")))
    sample = sample.after(poststratification(sample, totals, x))
    record = direct_record(sample, "Total", {"y": y}, domain)
    estimator = Estimator(
        "Combined ratio estimate" if np.isscalar(totals) else "Separate ratio estimate",
        outcomes(sample.table.column(y, "y").name, sample.table.column(x, "x").name),
        wording="{method} of the total of {0}",
    )
    notes = Notes(remarks=analysis.remarks) | record.notes
    return Estimates(record.estimated_by(estimator).revised(notes=notes))


class SequentialRatio(Estimates):
    """The ``Estimates`` that :func:`sequential_ratio` returns.

    Attributes
    ----------
    stage_weights : DataFrame
        For each row, the ``design``, ``nonresponse`` and ``poststratification`` weights and their
        product, ``final``; zero for a nonrespondent. The first two are scaled as in the paper, so
        that the weighted total of x equals its plain sum over the respondents.
    """

    stage_weights: pd.DataFrame


@public
@recorded
def sequential_ratio(
    design: Design,
    y: Column,
    x: Column,
    totals: pd.Series,
    *,
    responded: Column = None,
    classes: Columns = None,
    totals_of: str = "x",
    method: str = "consistent",
) -> SequentialRatio:
    """Estimate Y / X with Alkaya, Ayhan and Esin's design, nonresponse and post-stratum weights.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y, x : column
        Needed for respondents only.
    totals : Series
        Known totals by post-stratum, as for :func:`poststratify`.
    responded, classes : optional
        As for :func:`adjust_nonresponse`; the paper's classes are the strata.
    totals_of : {"x", "units"}
        What ``totals`` add up: x, as in the paper's eq. 10, or units, as in its Table 8.
    method : {"consistent", "printed"}
        "printed" is eq. 11 as published: it multiplies each post-stratum by its population share
        without dividing by its estimated share, and so stays biased in large samples.

    Returns
    -------
    SequentialRatio

    Examples
    --------
    >>> import surveymodels as sv
    >>> api = sv.datasets.load_api()
    >>> design = sv.SurveyDesign(api.stratified, strata="stype", fpc="fpc")
    >>> known = api.population.groupby("awards")["api99"].sum()
    >>> sv.sequential_ratio(design, "api00", "api99", known).estimate.round(3).tolist()
    [1.055]
    """
    check_choice("method", method, ("consistent", "printed"))
    check_choice("totals_of", totals_of, ("x", "units"))
    base = adjusted = sample_of(design)
    if responded is not None or classes is not None:
        status = read_response(base, responded)
        groups = base.table.complete_groups(classes, "classes", NEEDED, base.active)
        adjusted = base.after(WeightingClasses(base, groups, status))
    values = base.table.finite(x, "x", NEEDED, adjusted.active)
    base.table.finite(y, "y", "Mark those rows as nonrespondents, or impute it.", adjusted.active)
    margin = Margin.read(adjusted, totals)
    if method == "printed":
        shares = np.append(margin.targets / margin.targets.sum(), 0)[margin.cells.codes]
        final = adjusted.after(Rescaling(shares, StepDefinition("population shares")))
    else:
        final = adjusted.after(
            poststratification(adjusted, totals, x if totals_of == "x" else None)
        )
    estimator = Estimator(
        "Sequentially weighted",
        outcomes(base.table.column(y, "y").name, base.table.column(x, "x").name),
        {"variant": method},
        wording="{method} ({variant}): Ratio of {outcome}",
    )
    record = direct_record(final, "Ratio", {"y": y, "x": x}, None)
    result = SequentialRatio(record.estimated_by(estimator))
    result.stage_weights = _stage_weights([base, adjusted, final], values, method == "printed")
    return result


def _stage_weights(stages: list[Sample], x: np.ndarray, is_printed: bool) -> pd.DataFrame:
    base = stages[0]
    respondents = stages[1].weights != 0
    raw = [base.per_unit(stage.weights) * respondents for stage in stages]
    scales = [(base.freq @ x) / (base.freq * weights @ x) for weights in raw]
    scales[2] = scales[1] if is_printed else scales[2]
    first, second, third = (weights * scale for weights, scale in zip(raw, scales, strict=True))
    columns = {"design": first, "nonresponse": second / first, "poststratification": third / second}
    return pd.DataFrame(columns | {"final": third}, base.table.frame.index).fillna(0.0)
