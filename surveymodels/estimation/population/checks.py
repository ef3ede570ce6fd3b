"""Whether a sample can have come from a population."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.design.weights.steps import Rescaling
from surveymodels.errors import VarianceWarning, ignoring
from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals import confidence
from surveymodels.linalg.matrices import indicator

# How far a frame's size may have drifted. With a subset, the whole gap would be in the totals.
_OUTDATED = 0.1
_OUTDATED_SUBSET = 0.03
_ALPHA = 0.001
MAX_RATIO = 5  # between the sum of the weights and the size, whatever the standard error

# Signs that the weights are on another scale than the population's.
_OTHER_SCALE_RATIO = 10  # their sum is out by this factor
_NEAR_UNIT_WEIGHTS = 0.05  # or their mean is this near 1

_ROUNDING = 1e-9  # of a domain's size, relative to it

# Returns the standard error of a population's size, which is seldom needed.
SizeError = Callable[[], float]


def size_mismatch_message(sample: Sample, size: float, size_se: SizeError) -> str | None:
    """Return a message if the sum of the weights is too far from the population's size.

    The test is on the log scale, since a few large clusters skew the sum.
    See "Checks of a population", docs/formulas.md.
    """
    weight_sum = sample.weights.sum()
    drift = _OUTDATED_SUBSET if is_subset(sample) else _OUTDATED
    log_gap = abs(np.log(weight_sum / size)) - np.log1p(drift)
    if not log_gap > 0:
        return None

    relative_se = np.hypot(se_of_weight_sum(sample) / weight_sum, size_se() / size)
    log_margin = confidence.critical_value(_ALPHA, max(sample.df, 1)) * relative_se
    if log_gap < min(log_margin, np.log(MAX_RATIO)):
        return None
    return (
        f"The weights add to {weight_sum:,.0f}, but the population has {size:,.0f} units, which a "
        f"standard error of {relative_se * weight_sum:,.0f} does not explain. "
        f"{_likely_cause(sample, weight_sum, size)}"
    )


def se_of_weight_sum(sample: Sample) -> float:
    return se_of_sum(sample, sample.total(indicator(np.where(sample.active, 0, -1), 1)))


def se_of_sum(sample: Sample, statistic: Statistic) -> float:
    """Return the standard error of the sum of a statistic's entries, for a check alone."""
    total = statistic.mapped(Transformation(sparse.csr_array(np.ones((1, statistic.size)))))
    with ignoring(VarianceWarning):
        variance = sample.variances(total, pd.RangeIndex(1))[0]
    return float(np.sqrt(max(variance, 0)))


def has_relative_weights(sample: Sample) -> bool:
    """Tell whether the weights average about 1, and so estimate no population's size."""
    declared_mean = sample.origin.weights.sum() / sample.freq.sum()
    final_mean = sample.weights.sum() / sample.freq[sample.active].sum()
    return bool(min(abs(declared_mean - 1), abs(final_mean - 1)) < _NEAR_UNIT_WEIGHTS)


def _likely_cause(sample: Sample, weight_sum: float, size: float) -> str:
    """Return a sentence on why the weights may not add to the population's size, and the remedy."""
    if is_subset(sample) and weight_sum < size:
        return (
            "The design is a subset: take the same one of the population, with Population.subset "
            "or by giving that subset's totals. For a subset of respondents, use "
            "sv.adjust_nonresponse in its place."
        )

    is_far_out = not 1 / _OTHER_SCALE_RATIO < weight_sum / size < _OTHER_SCALE_RATIO
    if is_far_out or has_relative_weights(sample):
        return (
            "The weights seem to be on another scale: if the population is right, rescale them "
            f"with sv.normalize(design, {size:.10g})."
        )
    if weight_sum > size:
        return "The population may be a subset, or lack some units: subset the design to match."
    cause = (
        "The sample may lack rows or nonrespondents: put them back, with sv.adjust_nonresponse "
        "for nonrespondents, or give only the part of the population that was sampled."
    )
    if size > MAX_RATIO * weight_sum:  # a weighting step would doubt such a gap in its turn
        return cause
    return f"{cause} For undercoverage, use sv.poststratify."


def is_subset(sample: Sample) -> bool:
    return any(isinstance(applied.step, Rescaling) for applied in sample.history)


def oversampling_message(
    sampled: np.ndarray, size: np.ndarray, domains: pd.Index | None
) -> str | None:
    """Return a message if any domain has more units in the sample than in the population."""
    over = np.flatnonzero(sampled > size * (1 + _ROUNDING))
    if not over.size:
        return None
    counts = f"{sampled[over[0]]:,.0f} against {size[over[0]]:,.0f}"
    where = f"({counts})"
    if domains is not None:
        where = f"in {listing(domains[over])} ({counts} in the first)"
    return (
        f"The sample has more units than the population {where}. Check that the population is "
        "whole, coded like the sample and counted in single units. If population= is a table of "
        "cells, pass sv.Population(table, counts=...)."
    )
