"""Whether a sample can have come from a population."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from surveymodels.design.samples.sample import Sample
from surveymodels.design.weights.steps import Rescaling
from surveymodels.errors import VarianceWarning
from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals import confidence
from surveymodels.linalg.matrices import indicator

# How far a frame's size may have drifted. With a subset, the whole gap would be in the totals.
_OUTDATED = 0.1
_OUTDATED_SUBSET = 0.03
_ALPHA = 0.001


def weights_against_size(sample: Sample, size: float) -> str | None:
    """Test the sum of the weights against the population's size; return the likely cause."""
    weight = sample.weights.sum()
    gap = abs(np.log(weight / size)) - np.log1p(
        _OUTDATED_SUBSET if is_subset(sample) else _OUTDATED
    )
    if not gap > 0:
        return None
    total = sample.total(indicator(np.where(sample.active, 0, -1), 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VarianceWarning)
        se = float(np.sqrt(max(sample.variances(total, pd.RangeIndex(1))[0], 0)))
    # On the log scale, since a few large clusters skew the sum.
    if gap < min(confidence.critical(_ALPHA, max(sample.df, 1)) * se / weight, np.log(5)):
        return None
    units = sample.freq[sample.active].sum()
    if is_subset(sample) and weight < size:
        cause = (
            "The design is a subset: take the same one of the population, with Population.subset."
        )
    elif not 0.1 < weight / size < 10 or abs(weight / units - 1) < 0.05:
        cause = "The weights seem to be on another scale: rescale them with sv.normalize."
    elif weight > size:
        cause = "The population may be a subset, or lack some units: subset the design to match."
    else:
        cause = (
            "The sample may lack rows or nonrespondents: use sv.adjust_nonresponse, "
            "sv.poststratify or Population.subset."
        )
    return (
        f"The weights add to {weight:,.0f}, but the population has {size:,.0f} units, which a "
        f"standard error of {se:,.0f} does not explain. {cause}"
    )


def is_subset(sample: Sample) -> bool:
    return any(isinstance(change.step, Rescaling) for change in sample.history)


def oversampled(sampled: np.ndarray, size: np.ndarray, domains: pd.Index) -> str | None:
    """Describe the domains in which more units were sampled than the population has."""
    over = np.flatnonzero(sampled > size * (1 + 1e-9))
    if not over.size:
        return None
    return (
        f"The sample has more units than the population in {listing(domains[over])} "
        f"({sampled[over[0]]:,.0f} against {size[over[0]]:,.0f} in the first). Check that the "
        "population is whole and coded like the sample; a table of cells needs counts=."
    )
