"""Computing the bounds on the class totals, and their confidence limits.

Every pair of bounds or limits is (2, classes), with the lower first.
See "Bounds", docs/models/nonignorable.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import locate, recode
from surveymodels.design.samples.sample import standard_errors
from surveymodels.design.variance.statistic import Transformation
from surveymodels.display.progress import progress
from surveymodels.errors import ConvergenceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals import confidence
from surveymodels.fitting.selection.mixture import Mixture
from surveymodels.linalg.matrices import indicator
from surveymodels.models.nonignorable.classes import ClassSpecification
from surveymodels.models.nonignorable.instrument_cells import NoMixtureError, mixture_of
from surveymodels.typing import Label

_SIGNS = (-1, 1)  # of a lower and an upper bound
_REJECTED_PVALUE = 0.01  # a valid instrument is cautioned against at most once in 100 samples
_SAME_BOUND = 1e-7  # relative; bounds this close differ only by the linear program's rounding


@dataclass(frozen=True)
class WorstCaseBounds:
    """A class has none of the nonrespondents, or all of them."""

    bounds: np.ndarray
    se: np.ndarray  # of the bounds
    df: float

    def limits(self, alpha: float) -> np.ndarray:
        """Return the outer Wald limit of each bound, but none below zero."""
        margin = confidence.critical_value(alpha, self.df) * self.se
        return np.maximum(self.bounds + margin * [[-1], [1]], 0)


@dataclass(frozen=True)
class InstrumentBounds:
    """The nonrespondents are a mixture of the classes that gives the instruments their means."""

    classes: pd.Index
    mixture: Mixture
    bounds: np.ndarray
    _limits_by_alpha: dict[float, np.ndarray] = field(default_factory=dict)  # the search is slow

    def limits(self, alpha: float, worst_case_limits: np.ndarray) -> np.ndarray:
        """Return the Anderson-Rubin limits, held between the bounds and the worst case's limits.

        See "The interval of the instrument's bounds", docs/formulas.md.
        """
        if alpha not in self._limits_by_alpha:
            by_class = [
                [self.mixture.limit(code, sign, alpha) for sign in _SIGNS]
                for code in progress(range(len(self.classes)), "Bounds")
            ]
            self._limits_by_alpha[alpha] = np.transpose(by_class)
        limits = self._limits_by_alpha[alpha]

        has_failed = np.isnan(limits).any(axis=0)
        if has_failed.any():
            warn(
                "The search for the instrument's limits did not converge for "
                f"{listing(self.classes[has_failed])}, so the worst case's "
                "stand in. Give an instrument with fewer levels.",
                ConvergenceWarning,
            )
        lower = np.fmax(limits[0], worst_case_limits[0])
        upper = np.fmin(limits[1], worst_case_limits[1])
        least, most = self.bounds
        return np.array([np.minimum(lower, least), np.maximum(upper, most)])


@dataclass(frozen=True)
class ClassBounds:
    """The bounds under each assumption, and what is to be said of them."""

    classes: pd.Index
    worst_case: WorstCaseBounds
    instrument: InstrumentBounds | None = None
    remarks: Sequence[str] = ()
    cautions: Sequence[str] = ()  # why the instrument's bounds are missing, or not to be trusted


def bound_totals(spec: ClassSpecification, instruments: Sequence[Label]) -> ClassBounds:
    """Return the worst case, and the instruments' bounds if the sample can give them."""
    classes = spec.classes.levels
    statuses = _statuses(spec)
    worst_case_only = ClassBounds(classes, _worst_case(spec, statuses))
    if not instruments:
        remark = "There is no instrument, so only the worst case is given."
        return replace(worst_case_only, remarks=[remark])
    try:
        mixture = mixture_of(spec, instruments, statuses)
    except NoMixtureError as reason:
        return replace(worst_case_only, cautions=[f"Only the worst case is given. {reason}"])

    cautions = []
    if mixture.pvalue < _REJECTED_PVALUE:
        cautions.append(
            f"The data reject that response does not depend on {listing(instruments)} "
            f"(p = {mixture.pvalue:.2g}): no classes of the nonrespondents fit. Rely on the "
            "worst case, or add to the response model what else response depends on."
        )
    codes = range(len(classes))
    bounds = [
        [mixture.total(mixture.extreme(code, sign), code, sign) for code in codes]
        for sign in _SIGNS
    ]
    instrument = InstrumentBounds(classes, mixture, np.array(bounds))
    remarks = _remarks_on(instrument, spec, instruments)
    return replace(worst_case_only, instrument=instrument, remarks=remarks, cautions=cautions)


def _statuses(spec: ClassSpecification) -> np.ndarray:
    """Return each design row's class: one past the last for a nonrespondent, -1 with no weight.

    Every row with weight counts, whatever its covariates, so that nothing is assumed.
    """
    classes = spec.classes.levels
    outcome = spec.frame.all_rows.labels(classes.name)
    codes = recode(outcome.codes, locate(outcome.levels, classes))
    statuses = np.where(outcome.codes < 0, len(classes), codes)
    statuses[~spec.frame.sample.active] = -1
    return statuses


def _worst_case(spec: ClassSpecification, statuses: np.ndarray) -> WorstCaseBounds:
    """Estimate each class's total of respondents, without and with all the nonrespondents."""
    sample = spec.frame.sample
    classes = spec.classes.levels
    n_classes = len(classes)
    n_statuses = n_classes + 1
    respondents = indicator(np.tile(np.arange(n_classes), 2), n_statuses)
    nonrespondents = indicator(np.repeat([-1, n_classes], n_classes), n_statuses)
    by_status = sample.total(indicator(statuses, n_statuses))
    bounds = by_status.mapped(Transformation(respondents + nonrespondents))

    index = classes.append(classes)
    se = standard_errors(sample.variances(bounds, index), index, bounds.estimate)
    return WorstCaseBounds(bounds.estimate.reshape(2, -1), se.reshape(2, -1), sample.df)


def _remarks_on(
    instrument: InstrumentBounds, spec: ClassSpecification, instruments: Sequence[Label]
) -> list[str]:
    """Return what the instrument's bounds assume, and how they are to be read."""
    given = listing([instrument.classes.name, *spec.response.covariates])
    remarks = [
        f"The instrument's bounds assume that, given {given}, response does not depend on "
        f"{listing(instruments)}."
    ]
    nonrespondents = instrument.mixture.nonrespondents
    share_in_no_stratum = nonrespondents[-1] / nonrespondents.sum()
    if share_in_no_stratum:
        remarks.append(
            f"They take the worst case for {share_in_no_stratum:.1%} of the nonrespondents, whose "
            "covariates are missing or are shared by too few respondents."
        )
    least, most = instrument.bounds
    if np.allclose(least, most, rtol=_SAME_BOUND):
        remarks.append(
            "They meet, so they are an estimate, and only the interval shows how good it is."
        )
    return remarks
