"""Named coefficients with their covariance, as one frozen value."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from surveymodels.design.samples.sample import standard_errors
from surveymodels.models.specification.parameters import INTERCEPT, Parameters
from surveymodels.models.specification.specification import RatioName


@dataclass(frozen=True, eq=False)
class Coefficients:
    """What a fit, a pooled fit and an area-level fit all have. Arrays are by flat parameter."""

    parameters: Parameters
    values: np.ndarray
    cov: np.ndarray
    se: np.ndarray
    inestimable: np.ndarray  # those with no finite estimate
    ratio_name: RatioName | None = None
    cautions: tuple[str, ...] = ()  # warned of once, and kept for the summary

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        values: np.ndarray,
        cov: np.ndarray,
        *,
        inestimable: np.ndarray | None = None,
        ratio_name: RatioName | None = None,
        cautions: tuple[str, ...] = (),
    ) -> Self:
        """Work out the standard errors now, so that any warning comes from the call that fits."""
        se = standard_errors(np.diag(cov), parameters.index, values)
        if inestimable is None:
            inestimable = np.zeros(len(values), dtype=bool)
        return cls(parameters, values, cov, se, inestimable, ratio_name, cautions)

    @property
    def count(self) -> int:
        return len(self.values)

    @cached_property
    def slopes(self) -> np.ndarray:
        """The positions of all but the intercepts and cut points."""
        return np.delete(np.arange(self.count), self.parameters.terms.get(INTERCEPT, []))

    @cached_property
    def covariate_slopes(self) -> np.ndarray:
        """The same, without extra parameters such as a dispersion."""
        terms = self.parameters.terms
        extra = [position for name in self.parameters.extra for position in terms[name]]
        return np.setdiff1d(self.slopes, np.array(extra, dtype=int))

    def reordered(self, order: np.ndarray) -> Self:
        """Return the coefficients at these positions, as a flat list."""
        return replace(
            self,
            parameters=Parameters(self.parameters.index[order], {}),
            values=self.values[order],
            cov=self.cov[np.ix_(order, order)],
            se=self.se[order],
            inestimable=self.inestimable[order],
        )

    def with_cautions(self, *messages: str) -> Self:
        return replace(self, cautions=(*self.cautions, *messages))
