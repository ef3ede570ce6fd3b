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


class Conditional(RowFunction):
    """P(e given f), for rows whose single column is their post-stratum."""

    reads_cells = True

    def __init__(self, likelihood: TableLikelihood, null: np.ndarray) -> None:
        self._likelihood = likelihood
        self._structure = likelihood.structure
        self.width = self._structure.classes
        support = likelihood.support.reshape(-1, self.width)
        self.estimable = np.asarray(support.any(axis=1))
        if null.size:
            # A probability is estimable if it stays put in the directions the data leave free.
            mixture = np.random.default_rng(0).normal(size=null.shape[1])
            moves = (likelihood.x @ (null / np.linalg.norm(null, axis=0) @ mixture)).reshape(
                support.shape
            )
            highest = moves.max(axis=1, where=support, initial=-np.inf)
            self.estimable &= highest - moves.min(axis=1, where=support, initial=np.inf) < 1e-7

    def values(self, params: np.ndarray, x: Matrix) -> np.ndarray:
        table = np.where(self.estimable[:, None], self._likelihood.probabilities(params), np.nan)
        return table[x[:, 0].astype(np.intp)]

    def _placed(
        self, groups: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
    ) -> Matrix:
        """Return the matrix with ``values[i, e]`` in row (group i, class e)."""
        rows = groups[:, None] * self.width + np.arange(self.width)
        where = rows.ravel(), np.broadcast_to(columns, rows.shape).ravel()
        return sparse.csr_array((values.ravel(), where), shape=shape)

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
        strata = x[:, 0].astype(np.intp)
        likelihood = self._likelihood
        self._check_estimable(strata)
        pairs = combine_codes([groups, strata], [size, self._structure.strata])
        group, stratum = (codes[pairs.first_rows()] for codes in (groups, strata))
        weights = np.broadcast_to(weights, (len(stack), len(groups)))
        totals = np.empty((size, len(stack), self.width))
        for at in reversed(range(len(stack))):  # ending on the full sample, which the rest uses
            counts = np.bincount(pairs.codes, weights[at])
            adding = sparse.csr_array(
                (counts, (group, stratum)), shape=(size, self._structure.strata)
            )
            table = likelihood.probabilities(stack[at])
            totals[:, at] = adding @ table
        found = Sums(totals)
        if slopes:
            cells = stratum[:, None] * self.width + np.arange(self.width)
            shape = size * self.width, likelihood.length
            to_cells = self._placed(group, cells, counts[:, None] * table[stratum], shape)
            found.slopes = to_cells @ likelihood.centred_at(stack[0])[0]
        if shares:
            found.shares = totals[:, 0]
        if shares and self.width <= MOST_PAIRED_CLASSES:
            products = (table[:, :, None] * table[:, None]).reshape(len(table), -1)
            found.products = (adding @ products).reshape(size, self.width, self.width)
        return found

    def spread(
        self,
        params: np.ndarray,
        x: Matrix,
        rows: np.ndarray,
        groups: np.ndarray,
        shape: tuple[int, int],
    ) -> InfluenceTerm:
        strata = x[:, 0].astype(np.intp)
        pairs = combine_codes([groups, strata], [shape[1] // self.width, self._structure.strata])
        first = pairs.first_rows()
        codes = np.full(shape[0], -1)
        codes[rows] = pairs.codes
        table = self._likelihood.probabilities(params)[strata[first]]
        loadings = self._placed(
            groups[first], np.arange(pairs.size)[:, None], table, (shape[1], pairs.size)
        )
        return InfluenceTerm(indicator(codes, pairs.size)).mapped(loadings)

    def _check_estimable(self, strata: np.ndarray) -> None:
        unknown = np.unique(strata[~self.estimable[strata]])
        if unknown.size:
            index = self._structure.index(slice(self._structure.given))
            raise SurveyError(
                f"The post-strata {listing(index[unknown])} of {listing(index.names)} have no "
                "sample, and the model cannot predict them. Merge levels or drop an interaction."
            )
