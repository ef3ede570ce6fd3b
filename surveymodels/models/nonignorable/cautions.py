"""When a fit is not to be trusted: weak identification, and an outcome that is not normal.

Each ``about_*`` function yields a caution if there is reason for one.
See "Identification", docs/models/nonignorable.md.
See "A continuous outcome", docs/models/nonignorable.md.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from surveymodels.errors import BoundaryWarning, IdentificationWarning, SurveyWarning
from surveymodels.errors.messages import listing, quoting_rows
from surveymodels.fitting.selection.normal import MOST_STEEPNESS, ResponseLine
from surveymodels.inference.significance import RaoScottTest, saddlepoint_pvalue
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.typing import Label

_SIGNIFICANT_PVALUE = 0.05  # instruments must at least pass their test at the usual level
_STRONG_PVALUE = 0.001  # for one instrument, about the usual rule of F over 10
_UNLIMITED_DF = 1e6
# Of a difference in the log-odds of response; beyond it, the odds ratio's 95% limits are more
# than a factor of 7 from the estimate.
_LARGEST_EFFECT_SE = 1.0

_NOT_NORMAL_PVALUE = 0.01  # a truly normal error is cautioned against once in 100 fits
_OUTLIER_PROBABILITY = 1e-4  # that a normal sample has a residual so large


class Caution(NamedTuple):
    """A warning that is given with the fit, and repeated in its summary."""

    message: str
    category: type[SurveyWarning]


def is_weak(test: RaoScottTest) -> bool:
    """Tell whether instruments are weak, by the test that they predict the outcome.

    Strength is judged apart from the design's degrees of freedom, which only the test needs.
    """
    strength_pvalue = saddlepoint_pvalue(test.statistic, test.design_effects, _UNLIMITED_DF)
    return not (test.pvalue < _SIGNIFICANT_PVALUE and strength_pvalue < _STRONG_PVALUE)


def about_identification(
    instruments: Sequence[Label], test: RaoScottTest | None, effect_se: float
) -> Iterator[Caution]:
    """Caution if the instruments are weak, or the outcome's effect on response is imprecise."""
    reasons = []
    if test is not None and is_weak(test):
        reasons.append(
            f"the terms left out of the response model ({listing(instruments)}) are "
            f"weak predictors of the outcome, given the others (p = {test.pvalue:.2g})"
        )
    if effect_se > _LARGEST_EFFECT_SE:
        reasons.append(
            "the outcome's effect on the log-odds of response has a standard error of "
            f"{effect_se:.2g}"
        )
    if reasons:
        yield Caution(
            f"The model is weakly identified: {'; and '.join(reasons)}. Intervals may not hold "
            "their level. Find a better predictor to leave out of the response model, or "
            "report sensitivity().",
            IdentificationWarning,
        )


def about_steepness(line: ResponseLine) -> Iterator[Caution]:
    """Caution if response rises or falls too steeply in a normal outcome to be integrated."""
    steepness = np.abs(line.steepness).max()
    if steepness > MOST_STEEPNESS:
        yield Caution(
            f"Response is fitted as a step in the outcome: its log-odds change by "
            f"{steepness:.3g} over one standard deviation of the error. Estimates and standard "
            "errors are unreliable. Check whether the outcome was cut off, and report "
            "sensitivity().",
            BoundaryWarning,
        )


def about_outlier(frame: ModelFrame, line: ResponseLine, column: Label) -> Iterator[Caution]:
    """Caution if the largest standardized residual is too large, by Bonferroni's bound.

    The normality test's polynomials are bounded, so it passes over a few wild values.
    """
    distances = np.abs((frame.outcome.endog - line.mean) / line.sigma)
    farthest = np.nanargmax(distances)
    units = frame.sample.freq[frame.rows].sum()
    if 2 * units * special.ndtr(-distances[farthest]) > _OUTLIER_PROBABILITY:
        return
    label = frame.table.frame.index[[farthest]].tolist()[0]  # as a Python value, for its repr
    ending = (
        "standard deviations from the fitted mean, which no normal error gives. An outlier "
        f"inflates sigma and biases every total. Check its {column!r}, and model units with none "
        "apart."
    )
    message = quoting_rows(
        f"The respondent at index {label!r} is {distances[farthest]:.1f} {ending}",
        f"A respondent is many {ending}",
    )
    yield Caution(message, IdentificationWarning)


def about_normality(test: ContrastResults | None) -> Iterator[Caution]:
    """Caution if there is a test of normality, and it rejects."""
    if test is not None and test.pvalue < _NOT_NORMAL_PVALUE:
        yield Caution(
            "The respondents' residuals do not have the shape that the model implies "
            f"(p = {test.pvalue:.2g}). A skewed error is mistaken for selection, "
            "and biases every total. Transform the outcome, or cut it into classes.",
            IdentificationWarning,
        )
