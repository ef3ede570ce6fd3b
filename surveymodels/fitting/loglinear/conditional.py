"""Conditional probabilities of the targets, and their sums over rows, by post-stratum."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from surveymodels.data.columns.labels import combine_codes
from surveymodels.design.variance.influence import InfluenceTerm
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.fitted_values import MOST_PAIRED_CLASSES, RowFunction, Sums
from surveymodels.fitting.loglinear.likelihood import TableLikelihood
from surveymodels.linalg.matrices import Matrix, indicator

_UNMOVED = 1e-7  # a change in log odds, over a direction of about unit length, that is rounding


class ConditionalProbabilities(RowFunction):
    """``P(e | f)``, for rows whose single column is their post-stratum f.

    ``null``, (parameters, directions), holds the directions that the data leave free, and
    ``is_estimable`` marks the post-strata whose probabilities do not depend on them.

    See "Log-linear conditional probabilities", docs/formulas.md.
    """

    reads_cells = True

    def __init__(self, likelihood: TableLikelihood, null: np.ndarray) -> None:
        self.likelihood = likelihood
        self._structure = likelihood.structure
        self.width = self._structure.n_classes
        self.is_estimable = _estimable_strata(likelihood, null)

    def values(self, params: np.ndarray, x: Matrix) -> np.ndarray:
        """Return (rows, classes), with NaN in a post-stratum that is not estimable."""
        probabilities = self.likelihood.probabilities(params)
        return np.where(self.is_estimable[:, None], probabilities, np.nan)[_strata_of(x)]

    def sums(
        self,
        stack: np.ndarray,
        x: Matrix,
        groups: np.ndarray,
        size: int,
        weights: np.ndarray,
        *,
        slopes: bool = False,
        shares: bool = False,
        bounded: bool = True,
    ) -> Sums:
        """Return ``sum_f P(e | f) Y_f`` by group, with Y_f the group's weight in post-stratum f.

        With the sample's weights, that is the hybrid estimator. The rows are first added by
        *pair* of a group and a post-stratum, so the rest costs only the pairs that occur.
        """
        likelihood = self.likelihood
        strata = _strata_of(x)
        self._check_estimable(strata)
        pairs = combine_codes([groups, strata], [size, self._structure.n_poststrata])
        first_rows = pairs.first_rows()
        pair_group = groups[first_rows]
        pair_stratum = strata[first_rows]

        weights = np.broadcast_to(weights, (len(stack), len(groups)))
        totals = np.empty((size, len(stack), self.width))
        # The loop ends on the full sample, whose sizes and probabilities are used below.
        for weight_set in reversed(range(len(stack))):
            pair_sizes = np.bincount(pairs.codes, weights[weight_set])
            stratum_sizes = sparse.csr_array(
                (pair_sizes, (pair_group, pair_stratum)), shape=(size, self._structure.n_poststrata)
            )
            probabilities = likelihood.probabilities(stack[weight_set])
            totals[:, weight_set] = stratum_sizes @ probabilities

        sums = Sums(totals)
        if slopes:
            # A probability's slope is itself times its cell's centred columns.
            cells = pair_stratum[:, None] * self.width + np.arange(self.width)
            fitted = pair_sizes[:, None] * probabilities[pair_stratum]
            shape = size * self.width, likelihood.n_rows
            fitted_by_cell = self._by_group_and_class(pair_group, cells, fitted, shape)
            sums.slopes = fitted_by_cell @ likelihood.centred_at(stack[0]).basis
        if shares:
            sums.shares = totals[:, 0]
        if shares and self.width <= MOST_PAIRED_CLASSES:
            products = probabilities[:, :, None] * probabilities[:, None]
            summed = stratum_sizes @ products.reshape(len(probabilities), -1)
            sums.products = summed.reshape(size, self.width, self.width)
        return sums

    def spread(
        self,
        params: np.ndarray,
        x: Matrix,
        rows: np.ndarray,
        groups: np.ndarray,
        shape: tuple[int, int],
    ) -> InfluenceTerm:
        """Return each row's probabilities, held once for each pair of group and post-stratum."""
        design_rows, entries = shape
        strata = _strata_of(x)
        pairs = combine_codes(
            [groups, strata], [entries // self.width, self._structure.n_poststrata]
        )
        first_rows = pairs.first_rows()
        pair_of_row = np.full(design_rows, -1)
        pair_of_row[rows] = pairs.codes

        probabilities = self.likelihood.probabilities(params)[strata[first_rows]]
        loadings = self._by_group_and_class(
            groups[first_rows], np.arange(pairs.size)[:, None], probabilities, (entries, pairs.size)
        )
        return InfluenceTerm(indicator(pair_of_row, pairs.size)).mapped(loadings)

    def _by_group_and_class(
        self, groups: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
    ) -> Matrix:
        """Place ``values[i, e]`` in the row of (``groups[i]``, class e), at ``columns[i, e]``."""
        rows = groups[:, None] * self.width + np.arange(self.width)
        positions = rows.ravel(), np.broadcast_to(columns, rows.shape).ravel()
        return sparse.csr_array((values.ravel(), positions), shape=shape)

    def _check_estimable(self, strata: np.ndarray) -> None:
        inestimable = np.unique(strata[~self.is_estimable[strata]])
        if inestimable.size:
            index = self._structure.index(slice(self._structure.n_given))
            raise SurveyError(
                f"The post-strata {listing(index[inestimable])} of {listing(index.names)} have no "
                "sample, and the model cannot predict them. Merge levels or drop an interaction."
            )


def _strata_of(x: Matrix) -> np.ndarray:
    return x[:, 0].astype(np.intp)


def _estimable_strata(likelihood: TableLikelihood, null: np.ndarray) -> np.ndarray:
    """Mark the post-strata that have support, and whose odds no free direction changes."""
    support = likelihood.support.reshape(-1, likelihood.structure.n_classes)
    has_support = np.asarray(support.any(axis=1))
    if not null.size:
        return has_support

    # One random combination of the directions moves whatever any of them does.
    combination = np.random.default_rng(0).normal(size=null.shape[1])
    direction = null / np.linalg.norm(null, axis=0) @ combination
    moves = (likelihood.x @ direction).reshape(support.shape)
    highest = moves.max(axis=1, where=support, initial=-np.inf)
    lowest = moves.min(axis=1, where=support, initial=np.inf)
    return has_support & (highest - lowest < _UNMOVED)
