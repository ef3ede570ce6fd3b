"""Ratio estimators, which are weighting steps followed by a direct estimate."""

from __future__ import annotations

from functools import cached_property
from typing import Literal, get_args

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
from surveymodels.persistence.removal import needs_sample
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Columns, Domain
from surveymodels.weighting.cells import poststratification
from surveymodels.weighting.margins import NEEDED, Margin
from surveymodels.weighting.nonresponse import WeightingClasses, read_response

SequentialMethod = Literal["consistent", "printed"]
TotalsOf = Literal["x", "units"]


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
    complete = sample.after_step(
        Rescaling(analysis.is_used.astype(float), StepDefinition("complete rows"))
    )
    step = poststratification(complete, totals, x)
    sample = complete.after_step(step)
    step.warn_of_totals(complete)
    step.warn_of_lone_cells(sample)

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

    @cached_property
    def stage_weights(self) -> pd.DataFrame:
        raise needs_sample("stage_weights")  # an instance that has its data has its own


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
    totals_of: TotalsOf = "x",
    method: SequentialMethod = "consistent",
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
    check_choice("method", method, get_args(SequentialMethod))
    check_choice("totals_of", totals_of, get_args(TotalsOf))
    base = sample_of(design)
    table = base.table

    adjusted = base
    if responded is not None or classes is not None:
        status = read_response(base, responded)
        cells = table.complete_groups(classes, "classes", NEEDED, base.active)
        adjusted = base.after_step(WeightingClasses(base, cells, status))
    x_values = table.finite(x, "x", NEEDED, adjusted.active)
    table.finite(y, "y", "Mark those rows as nonrespondents, or impute it.", adjusted.active)

    margin = Margin.read(adjusted, totals)
    if method == "printed":
        shares = np.append(margin.targets / margin.targets.sum(), 0)[margin.cells.codes]
        final = adjusted.after_step(Rescaling(shares, StepDefinition("population shares")))
    else:
        auxiliary = x if totals_of == "x" else None
        step = poststratification(adjusted, totals, auxiliary)
        final = adjusted.after_step(step)
        step.warn_of_lone_cells(final)  # the totals' scale is no matter to a ratio

    estimator = Estimator(
        "Sequentially weighted",
        outcomes(table.column(y, "y").name, table.column(x, "x").name),
        {"variant": method},
        wording="{method} ({variant}): Ratio of {outcome}",
    )
    record = direct_record(final, "Ratio", {"y": y, "x": x}, None)
    ratio = SequentialRatio(record.estimated_by(estimator))
    ratio.stage_weights = _stage_weights(base, adjusted, final, x_values, method)
    return ratio


def _stage_weights(
    base: Sample, adjusted: Sample, final: Sample, x: np.ndarray, method: SequentialMethod
) -> pd.DataFrame:
    """Return ``SequentialRatio.stage_weights``, from the sample before and after each step."""
    is_respondent = adjusted.weights != 0

    def unit_weights(sample: Sample) -> np.ndarray:
        return np.where(is_respondent, base.per_unit(sample.weights), 0)

    def scale(sample: Sample) -> float:
        """Return the factor that makes the weighted total of x equal its plain sum."""
        return (base.freq @ x) / ((base.freq * unit_weights(sample)) @ x)

    final_scale = scale(adjusted) if method == "printed" else scale(final)
    design_weights = unit_weights(base) * scale(base)
    adjusted_weights = unit_weights(adjusted) * scale(adjusted)
    final_weights = unit_weights(final) * final_scale
    columns = {
        "design": design_weights,
        "nonresponse": adjusted_weights / design_weights,
        "poststratification": final_weights / adjusted_weights,
        "final": final_weights,
    }
    return pd.DataFrame(columns, base.table.frame.index).fillna(0.0)
