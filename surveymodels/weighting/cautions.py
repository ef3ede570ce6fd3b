"""Cautions for a step that meets known totals, which it does whether or not they suit the sample.

A step may be meant to mend the weights' scale, or to make up for nonresponse, so a population that
is larger than the weights say is doubted only for some other reason.
See "Checks of a population", docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from surveymodels.design.samples.sample import Sample
from surveymodels.design.weights.steps import Subset
from surveymodels.errors import DataWarning, warn
from surveymodels.errors.messages import shown
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.contents import PopulationContents
from surveymodels.estimation.population.variable_checks import (
    SampledVariables,
    exceeded_message,
    exceeds,
)
from surveymodels.linalg.matrices import group_totals
from surveymodels.typing import Label
from surveymodels.weighting.auxiliary import Auxiliary
from surveymodels.weighting.margins import Margin

_ROUNDED_SHARES = 0.02  # how far rounded shares may add to other than their whole
_MOST_LEFT_BY_RESPONSE = 2  # a subset that is short by a larger factor is taken for a domain
_LEAST_ELIGIBLE = 0.8  # of the weights; a step may be there to take out what a frame overcovers


def warn_of_counts(sample: Sample, margins: Sequence[Margin]) -> None:
    """Warn if the counts of some margins cannot be those of the sample's population."""
    size = margins[0].targets.sum()
    if _is_relative(sample, size):
        return
    units = np.where(sample.weights != 0, sample.freq, 0)
    n_units = units.sum()
    for margin in margins:
        if margin.targets.min() >= n_units:  # spares a pass over the rows
            continue
        sampled = group_totals(units[None], margin.cells.codes, margin.cells.size)[0]
        sampled[margin.targets == 0] = 0  # such a target leaves a cell out on purpose
        oversampling = checks.oversampling_message(sampled, margin.targets, margin.cells.levels)
        if oversampling:
            warn(oversampling, DataWarning)
            return

    mismatch = _size_message(sample, size, lambda: margins[0].se_of_sum(sample), is_domain=False)
    if mismatch:
        warn(mismatch, DataWarning)


def warn_of_amounts(sample: Sample, margin: Margin, x: np.ndarray, name: Label) -> None:
    """Warn if a margin's totals of ``x``, which has a value for each row, cannot be right."""
    cells = margin.cells
    if x.min() < 0:  # then a total may be of any size
        return
    units = np.where(sample.weights != 0, sample.freq, 0)
    sums, estimates = group_totals(np.array([units, sample.weights]) * x, cells.codes, cells.size)
    is_exceeded = exceeds(sums, margin.targets) & (margin.targets != 0)
    if is_exceeded.any():
        cell = is_exceeded.argmax()
        where = f" in {shown(cells.levels[cell])}" if cells.size > 1 else ""
        warn(exceeded_message(shown(name) + where, sums[cell], margin.targets[cell]), DataWarning)
        return

    ratio = margin.targets.sum() / estimates.sum()
    has_known_scale = _is_subset(sample) or sample.declared_fraction.any()
    is_too_large = ratio > checks.MAX_RATIO and has_known_scale
    is_too_small = ratio < 1 / checks.MAX_RATIO
    if (is_too_large or is_too_small) and not checks.has_relative_weights(sample):
        warn(
            f"The population's total of {shown(name)} is {margin.targets.sum():,.6g}, but the "
            f"weights give {estimates.sum():,.6g}. Give the total in the same units, and for a "
            "subset give the subset's.",
            DataWarning,
        )


def warn_of_population(
    sample: Sample,
    auxiliary: Auxiliary,
    contents: PopulationContents,
    totals: np.ndarray,
    size: float,
    *,
    is_for_response: bool,
) -> None:
    """Warn if a population, with these column totals and this size, cannot be the sample's.

    ``is_for_response`` says that the step is known to make up for the rows that a subset left out.
    """
    rows = auxiliary.rows
    units = np.where(sample.weights != 0, sample.freq, 0)[rows]
    message = None
    is_relative = _is_relative(sample, size) and not contents.has_row_for_each_unit
    if not is_relative:
        message = checks.oversampling_message(units.sum()[None], np.array([size]), None)
    if not (message or is_relative or (is_for_response and size > sample.weights.sum())):
        is_domain = _is_domain(sample, contents.unit_columns)
        message = _size_message(sample, size, contents.size_se, is_domain=is_domain)
    if not message:
        weights = sample.weights[rows]
        sampled = SampledVariables.of(auxiliary.names, auxiliary.x, weights, units, auxiliary.shift)
        message = sampled.mismatch_message(totals, size, holds_sample=not is_relative)
    if message:
        warn(message, DataWarning)


def _is_relative(sample: Sample, size: float) -> bool:
    """Tell whether counts add to 1, to 100 or to the sample's size, as shares that were scaled."""
    wholes = np.array([1, 100, sample.freq[sample.weights != 0].sum()])
    return bool((np.abs(size / wholes - 1) < _ROUNDED_SHARES).any())


def _size_message(
    sample: Sample, size: float, size_se: checks.SizeError, *, is_domain: bool
) -> str | None:
    """Return a message if the weights miss the size in a way that a step should not mend."""
    if checks.has_relative_weights(sample):
        return None
    most_growth = np.inf
    if _is_subset(sample):
        most_growth = 1 if is_domain else _MOST_LEFT_BY_RESPONSE
    elif sample.declared_fraction.any():  # an fpc puts the weights on the population's scale
        most_growth = checks.MAX_RATIO

    growth = size / sample.weights.sum()
    if _LEAST_ELIGIBLE <= growth <= most_growth:
        return None
    return checks.size_mismatch_message(sample, size, size_se)


def _subsets(sample: Sample) -> list[Subset]:
    return [applied.step for applied in sample.history if isinstance(applied.step, Subset)]


def _is_subset(sample: Sample) -> bool:
    return bool(_subsets(sample))


def _is_domain(sample: Sample, population_columns: Sequence[Label]) -> bool:
    """Tell whether a subset is by columns that the population has, and so not by response."""
    return any(
        subset.variables and set(subset.variables) <= set(population_columns)
        for subset in _subsets(sample)
    )
