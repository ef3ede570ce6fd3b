"""Degrees of freedom for a variance that several surveys, or imputations, contribute to.

The formulas are under "Degrees of freedom" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from surveymodels.design.variance.extra_variance import Extras, ExtraVariance
from surveymodels.design.variance.origin import Origin
from surveymodels.design.variance.sources import Imputations
from surveymodels.linalg.matrices import Matrix, quadratic_diagonal, symmetric_solver

_NEGLIGIBLE = 1e-12  # a smaller share of a variance is rounding error


class Component(NamedTuple):
    """A part of some variances that does not have the design's degrees of freedom."""

    variances: np.ndarray
    df: np.ndarray | float
    is_between: bool  # the spread between imputations, as against another survey's error


@dataclass(frozen=True)
class VarianceGroup:
    """The errors that make up one :class:`Component`."""

    errors: list[ExtraVariance]
    survey: Origin
    is_between: bool

    def degrees(self) -> np.ndarray | None:
        """Return those of the survey's design; with imputations, their mean, rounded down."""
        each = [error.degrees() for error in self.errors]
        counted = [df for df in each if df is not None]
        return np.mean(counted, axis=0).astype(int) if counted else None

    def variances(self) -> np.ndarray:
        return np.sum([error.variances() for error in self.errors], axis=0)

    def covariance(self) -> np.ndarray:
        return np.sum([error.covariance() for error in self.errors], axis=0)


def variance_groups(extras: Extras, host: Origin) -> tuple[VarianceGroup, list[VarianceGroup]]:
    """Return the errors that the host's design measures, and the other groups of errors."""
    groups = [VarianceGroup([], host, False)]
    for source, error in extras.items():
        is_between = isinstance(source, Imputations)
        for group in groups:
            if group.is_between == is_between and group.survey.has_rows_of(source.survey):
                group.errors.append(error)
                break
        else:
            groups.append(VarianceGroup([error], source.survey, is_between))
    return groups[0], groups[1:]


def degrees_of(
    extras: Extras, host: Origin, design_df: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the degrees of freedom of some variances, which include those of ``extras``."""
    of_host, others = variance_groups(extras, host)
    imputed_df = of_host.degrees()
    components = []
    for group in others:
        df = group.degrees()
        if df is not None:
            components.append(Component(group.variances(), df, group.is_between))
    return combined_degrees(design_df if imputed_df is None else imputed_df, variances, components)


@np.errstate(all="ignore")
def combined_degrees(
    design_df: np.ndarray, variances: np.ndarray, components: Sequence[Component]
) -> np.ndarray:
    """Return Satterthwaite's degrees of freedom over surveys, then Barnard and Rubin's."""
    between = [part for part in components if part.is_between]
    surveys = [part for part in components if not part.is_between]
    missing, inverse_between = _shares(between, variances)
    complete_df = design_df
    if surveys:
        borrowed, inverse = _shares(surveys, variances * (1 - missing))
        left = 1 - borrowed
        complete_df = 1 / (inverse + np.where(left > _NEGLIGIBLE, left**2 / design_df, 0))
    if not missing.any():
        return complete_df
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - missing)
    # With no variance within imputations, the spread between them is all there is.
    inverse_observed = np.where(missing < 1 - 1e-9, 1 / observed_df, 0)
    return np.where(missing > 0, 1 / (inverse_between + inverse_observed), complete_df)


def _shares(parts: Sequence[Component], variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of the parts' shares of the variances, and of their squares over df."""
    whole = np.where(variances > 0, variances, np.inf)
    total = np.zeros(len(variances))
    inverse = np.zeros(len(variances))
    for part in parts:
        share = np.minimum(part.variances / whole, 1)
        is_counted = share > _NEGLIGIBLE
        total += np.where(is_counted, share, 0)
        inverse += np.where(is_counted, share**2 / part.df, 0)
    return total, inverse


class CovariancePart(NamedTuple):
    cov: np.ndarray
    df: float
    is_between: bool


@dataclass(frozen=True)
class CovarianceParts:
    """The parts of a covariance matrix that do not have the design's degrees of freedom."""

    design_df: float
    parts: Sequence[CovariancePart] = ()

    @classmethod
    def of(cls, extras: Extras, host: Origin, design_df: float) -> CovarianceParts:
        parts = []
        for group in variance_groups(extras, host)[1]:
            df = group.degrees()
            if df is not None:
                cov = np.nan_to_num(group.covariance())
                parts.append(CovariancePart(cov, df.max(), group.is_between))
        return cls(design_df, parts)

    @classmethod
    def averaged(cls, imputations: Sequence[CovarianceParts]) -> CovarianceParts:
        """Return the parts of the mean covariance, given the same parts in each imputation."""
        parts = []
        for alike in zip(*(each.parts for each in imputations), strict=False):
            cov = np.mean([part.cov for part in alike], axis=0)
            parts.append(alike[0]._replace(cov=cov, df=min(part.df for part in alike)))
        return cls(min(each.design_df for each in imputations), parts)

    def mapped(self, matrix: Matrix) -> CovarianceParts:
        parts = [part._replace(cov=matrix @ part.cov @ matrix.T) for part in self.parts]
        return replace(self, parts=parts)

    def degrees(self, matrix: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Return those of each combination, where ``cov`` is the whole covariance."""
        components = [
            Component(quadratic_diagonal(matrix, part.cov), part.df, part.is_between)
            for part in self.parts
        ]
        variances = quadratic_diagonal(matrix, np.nan_to_num(cov))
        return combined_degrees(np.full(len(matrix), self.design_df), variances, components)

    def joint_degrees(self, cov: np.ndarray) -> float:
        """Return Krishnamoorthy and Yu's degrees of freedom for a test of all the entries."""
        if not self.parts:
            return self.design_df
        if len(cov) == 1:
            df = self.degrees(np.ones((1, 1)), cov)[0]
            return max(float(df), min(1, self.design_df))
        cov = np.nan_to_num(cov)
        inverse = symmetric_solver(cov)
        whole = inverse @ cov
        shares = [inverse @ part.cov for part in self.parts]
        noise = _wishart_noise(whole - sum(shares)) / max(self.design_df, 1)
        for share, part in zip(shares, self.parts, strict=True):
            noise += _wishart_noise(share) / max(part.df, 1)
        if not noise > 0:
            return self.design_df
        # What the design can test stays testable, on one degree of freedom at worst.
        return max(_wishart_noise(whole) / noise, min(len(cov), self.design_df))


def _wishart_noise(share: np.ndarray) -> float:
    return float((share * share.T).sum() + np.trace(share) ** 2)


def between_variances(extras: Extras, size: int) -> np.ndarray:
    """Return the variance due to imputation; 0 for what is not pooled."""
    between = (e.variances() for source, e in extras.items() if isinstance(source, Imputations))
    return sum(between, np.zeros(size))


@np.errstate(all="ignore")
def missing_information(variances: np.ndarray, between: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return Rubin's fraction of missing information; 0 where the imputations agree."""
    share = between / variances
    return np.where(
        between <= _NEGLIGIBLE * np.nan_to_num(variances), 0, share + (1 - share) * 2 / (df + 3)
    )
