"""Linear predictors ``eta_j = x_j' b_j``, whose coefficients are the model's parameters.

A GLM has one linear predictor, a multinomial logit one for each class but the base, and an ordered
model one for each cut point. *Coefficients* are the b_j end to end. There may be more of them than
*parameters*, as when all of an ordered model's predictors share their slopes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import (
    Matrix,
    Sparse,
    column_of,
    columns_of,
    dense,
    indicator,
    shifted,
)
from surveymodels.linalg.products import crossprod

_FAR_FROM_ZERO = 100  # standard deviations; cross products of such a column lose four digits
_ROWS_FOR_CENTRE = 1000  # any shift near a column's mean will do, so few rows are read for it
_ROWS_TO_SCREEN = 50  # these rule out most columns as the intercept, before any is read whole


class Span(NamedTuple):
    """Where one linear predictor lies."""

    columns: slice  # in x
    places: slice  # among the coefficients


@dataclass(frozen=True)
class LinearPredictors:
    """Groups of linear predictors, each group over one range of the columns of x.

    The coefficients are ``expansion @ params + constant``. Each is plus or minus one parameter,
    or zero, and ``constant`` gives an offset's column its coefficient.

    See "Linear predictors", docs/formulas.md.
    """

    groups: tuple[tuple[slice, int], ...]  # columns, and the number of predictors over them
    expansion: Sparse  # (coefficients, parameters)
    constant: np.ndarray  # (coefficients,)
    shift: np.ndarray | None = None  # (columns,): subtracted from x, to keep its precision
    to_public: np.ndarray | None = None  # from the parameters of the shifted x to those of x

    @classmethod
    def of(cls, places: np.ndarray, signs: np.ndarray | None = None) -> LinearPredictors:
        """Build one group. ``places``, (predictors, columns), numbers each coefficient's parameter.

        A place of -1 is a coefficient of zero. ``signs`` are broadcast against the places.
        """
        predictors, columns = places.shape
        flat_signs = None if signs is None else np.broadcast_to(signs, places.shape).ravel()
        expansion = indicator(places.ravel(), places.max(initial=-1) + 1, flat_signs)
        group = slice(0, columns), predictors
        return cls((group,), expansion, np.zeros(places.size))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.expansion.shape[1])

    @cached_property
    def spans(self) -> list[Span]:
        """Each linear predictor's columns of x, and its places among the coefficients."""
        spans = []
        start = 0
        for columns, predictors in self.groups:
            width = columns.stop - columns.start
            for _ in range(predictors):
                spans.append(Span(columns, slice(start, start + width)))
                start += width
        return spans

    def centred(self, x: Matrix) -> Matrix:
        """Return x less the ``shift``: the matrix that the coefficients multiply."""
        return x if self.shift is None else shifted(x, self.shift)

    def coefficients(self, params: np.ndarray) -> list[np.ndarray]:
        """Return each group's coefficients, (predictors, columns).

        For a stack of parameters they are (predictors, sets, columns).
        """
        all_coefficients = (self.expansion @ params.T).T + self.constant
        by_group = []
        start = 0
        for columns, predictors in self.groups:
            stop = start + predictors * (columns.stop - columns.start)
            group = all_coefficients[..., start:stop].reshape(*params.shape[:-1], predictors, -1)
            by_group.append(np.ascontiguousarray(np.moveaxis(group, -2, 0)))
            start = stop
        return by_group

    def eta(self, coefficients: Sequence[np.ndarray], centred: np.ndarray) -> np.ndarray:
        """Return the linear predictors: (predictors, rows), or (predictors, sets, rows)."""
        by_group = []
        for (columns, _), group in zip(self.groups, coefficients, strict=True):
            products = group.reshape(-1, group.shape[-1]) @ columns_of(centred, columns).T
            by_group.append(products.reshape(*group.shape[:-1], -1))
        return by_group[0] if len(by_group) == 1 else np.concatenate(by_group)

    def coefficient_gradient(self, gradient: np.ndarray, centred: np.ndarray) -> np.ndarray:
        """Return ``sum_k g_jk x_k`` for each predictor j, end to end: the chain rule.

        ``gradient`` has the shape of eta, and the result is (coefficients,) or
        (sets, coefficients).
        """
        by_predictor = [
            predictor_gradient @ columns_of(centred, span.columns)
            for predictor_gradient, span in zip(gradient, self.spans, strict=True)
        ]
        return np.concatenate(by_predictor, axis=-1)

    def _nearest_params(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the parameters whose expansion is nearest: each the mean of its coefficients.

        (coefficients, sets) gives (sets, parameters).
        """
        uses = abs(self.expansion).T @ np.ones(self.expansion.shape[0])
        return (self.expansion.T @ coefficients).T / uses

    def params_for_constants(self, constants: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return parameters that bring each predictor nearest to its constant, in all rows.

        An intercept takes the constant. Without one, the constant is regressed on the columns.
        """
        coefficients = np.zeros(self.expansion.shape[0])
        has_parameter = np.diff(self.expansion.indptr) > 0
        for constant, (columns, places) in zip(constants, self.spans, strict=True):
            free = np.flatnonzero(has_parameter[places])
            intercept = _find_intercept(x, free + columns.start)
            if intercept is not None:
                coefficients[places.start + intercept - columns.start] = constant
            elif constant:
                free_x = self.centred(x[:])[:, free + columns.start]
                column_sums = np.ones(x.shape[0]) @ free_x
                ones_on_x = generalized_inverse(crossprod(free_x, free_x)) @ column_sums
                coefficients[places.start + free] = constant * ones_on_x
        return self._nearest_params(coefficients)

    def recentred(self, x: np.ndarray) -> LinearPredictors:
        """Return the same model with a ``shift`` of the columns that lie far from zero.

        It is returned unchanged if there are none, or if its intercepts cannot absorb the shift.
        """
        shift = self._distant_means(x)
        if not shift.any():
            return self

        # The coefficients of the unshifted x, in the new parameters: b_0 becomes b_0 - shift'b.
        unshifted = dense(self.expansion)
        for columns, places in self.spans:
            intercept = _find_intercept(x, np.arange(columns.start, columns.stop))
            if intercept is None:
                return self
            intercept_place = places.start + intercept - columns.start
            unshifted[intercept_place] -= shift[columns] @ unshifted[places]

        to_public = self._nearest_params(unshifted).T
        is_same_model = np.allclose(self.expansion @ to_public, unshifted, rtol=1e-12)
        return replace(self, shift=shift, to_public=to_public) if is_same_model else self

    def _distant_means(self, x: np.ndarray) -> np.ndarray:
        """Return the mean of each column that lies far from zero; 0 for others and for offsets."""
        thinned = dense(x[:: max(1, x.shape[0] // _ROWS_FOR_CENTRE)])
        mean = thinned.mean(axis=0)
        sd = thinned.std(axis=0)
        means = np.where(np.abs(mean) > _FAR_FROM_ZERO * sd, mean, 0)
        # A column that is constant in these rows may vary in others, as where two dates alternate.
        is_constant = np.ptp(thinned, axis=0) == 0
        constants = thinned[0, is_constant]
        means[is_constant] = np.where(np.abs(constants) > _FAR_FROM_ZERO, constants, 0)
        for columns, places in self.spans:
            is_offset = self.constant[places] != 0
            means[columns][is_offset] = 0
        return means

    def cross(self, x: np.ndarray, other: LinearPredictors, other_x: np.ndarray) -> np.ndarray:
        """Return ``sum_jk (d eta_jk / d params) (d other eta_jk / d other params)'``.

        The sum is over predictors j and rows k, and the shape (parameters, other's parameters).
        """
        x = self.centred(x[:])
        other_x = other.centred(other_x[:])
        by_predictor = [
            crossprod(x[:, span.columns], other_x[:, other_span.columns])
            for span, other_span in zip(self.spans, other.spans, strict=True)
        ]
        products = sparse.block_diag([sparse.csr_array(block) for block in by_predictor])
        return dense(self.expansion.T @ products @ other.expansion)


def _find_intercept(x: np.ndarray, columns: np.ndarray) -> int | None:
    """Return the first of these columns that is 1 in every row, if any is."""
    starts_with_ones = (dense(x[:_ROWS_TO_SCREEN])[:, columns] == 1).all(axis=0)
    for column in columns[starts_with_ones]:
        if (column_of(x, column) == 1).all():
            return int(column)
    return None
