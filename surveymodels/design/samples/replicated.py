"""A sample whose variances come from replicate weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.table import Table
from surveymodels.design.samples.sample import Sample
from surveymodels.design.samples.stages import Stage
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import fay_advice
from surveymodels.errors import VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import Matrix


class ReplicatedSample(Sample):
    """The engine of a :class:`ReplicateDesign`: the variance ``sum_r c_r (theta_r - centre)**2``.

    ``coefficients`` are the c, one a replicate. The centre is the full-sample estimate if ``mse``,
    and otherwise the mean of the replicates. ``degrees`` does the work of :meth:`Sample.degrees`.
    Replicates that were supplied with the data have no ``stages``.

    See "One variance engine", docs/formulas.md.
    """

    def __init__(
        self,
        table: Table,
        freq: np.ndarray,
        stack: Weights,
        coefficients: np.ndarray,
        mse: bool,
        degrees: Callable[[Matrix], np.ndarray],
        stages: Sequence[Stage] = (),
    ) -> None:
        super().__init__(table, freq, stack, stages)
        self.coefficients = coefficients
        self.copies = np.ones(len(coefficients))  # the identical replicates that each stands for
        self.mse = mse
        self._degrees = degrees

    def degrees(self, membership: Matrix) -> np.ndarray:
        return self._degrees(membership)

    def design_variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        deviations = self._deviations(statistic, index)
        return np.einsum("rs,rs->s", deviations, deviations)

    def design_covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        deviations = self._deviations(statistic, index)
        return deviations.T @ deviations

    def psus(self, rows: np.ndarray) -> np.ndarray:
        """Without stages, take the rows that the same replicates leave out as one PSU.

        Rows that none leaves out go by the replicates that raise them, as a paired jackknife does.
        """
        if self.stages:
            return super().psus(rows)
        counts = self.stack.block(slice(1, None), rows, on_counts=True)
        is_left_out = counts < (1 + counts.min(axis=0)) / 2  # nearer to its lowest count than to 1
        # A sum of random keys tells one set of replicates from another.
        replicate_keys = np.random.default_rng(0).integers(2**40, size=len(counts))
        keys = replicate_keys @ is_left_out
        never_out = np.flatnonzero(keys == 0)
        is_raised = counts[:, never_out] > (1 + counts[:, never_out].max(axis=0)) / 2
        # A row that no replicate moves was certain to be drawn, and shares a PSU with no other.
        keys[never_out] = -np.where(is_raised.any(axis=0), replicate_keys @ is_raised, never_out)
        codes, _ = pd.factorize(keys)
        return codes

    def _signature(self) -> np.ndarray:
        """Return one fixed, arbitrary variable's totals, and what turns them into a variance."""
        probe = sparse.csr_array(np.random.default_rng(0).random((len(self), 1)))
        return np.r_[self.stack.base.totals(probe)[:, 0], self.coefficients, self.mse]

    def _deviations(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        """Return deviations, replicates by statistics, whose squares add to the variances.

        Where a replicate has no value, the others are scaled up to make up for it.
        """
        is_used = self.coefficients > 0
        values = statistic.values[1:][is_used]
        coefficients = self.coefficients[is_used]
        is_defined = np.isfinite(values)
        if self.mse:
            centre = statistic.estimate
        else:
            copies = self.copies[is_used]
            centre = copies @ np.where(is_defined, values, 0) / (copies @ is_defined)

        deviations = np.asarray(values, dtype=float)  # a large copy already, so work in place
        deviations -= centre
        deviations[~is_defined] = 0
        deviations *= np.sqrt(coefficients)[:, None]
        if is_defined.all():
            return deviations

        lacks_replicates = ~is_defined.all(axis=0) & np.isfinite(statistic.estimate)
        if lacks_replicates.any():
            has_failed = ~is_defined[:, lacks_replicates].all(axis=1)
            failed = np.flatnonzero(is_used)[has_failed] + 1
            first_failed = self.stack.block(slice(failed[0], failed[0] + 1))[0]
            lacks_rows = bool((first_failed[self.active] == 0).any())
            warn(
                f"There is no value for {listing(index[lacks_replicates])} in replicates "
                f"{listing(failed)}. "
                "Each variance is scaled up from the other replicates and may be too small. "
                f"Merge sparse classes or domains.{fay_advice(lacks_rows)}",
                VarianceWarning,
            )
        return deviations * np.sqrt(coefficients.sum() / (coefficients @ is_defined))
