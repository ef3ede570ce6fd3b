"""The test that the instruments predict the outcome."""

from __future__ import annotations

import numpy as np
from statsmodels.genmod.families import Gaussian

from surveymodels.fitting.indexed.categorical import Multinomial
from surveymodels.fitting.indexed.families import LeastSquares
from surveymodels.fitting.indexed.likelihood import Distribution, IndexLikelihood
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.inference.comparison import score_test
from surveymodels.inference.significance import RaoScottTest, saddlepoint_pvalue
from surveymodels.models.base.indexed import class_places
from surveymodels.models.nonignorable.specification import SelectionSpecification

_WEAK_PVALUE = 0.001  # for one instrument, about the usual rule of F under 10


def instrument_test(spec: SelectionSpecification) -> RaoScottTest:
    """Among respondents, an instrument predicts the outcome only if it does so for everyone."""
    frame = spec.frame
    predictors = spec.frame.predictors
    classes = spec.classes
    is_tested = np.zeros(frame.width, dtype=bool)
    for piece in predictors.blocks:
        read = {name for code in piece.term for name in predictors.factors[code].columns}
        is_tested[piece.columns] = not read.isdisjoint(spec.excluded)
    seen = ~spec.absent
    # The response model's covariates count as others, since responding ties them to the outcome.
    response = spec.joint_x[seen, frame.width :].T
    varying = {column.tobytes(): column for column in response if np.ptp(column) > 0}.values()
    others = np.column_stack([np.ones(seen.sum()), frame.x[seen][:, ~is_tested], *varying])
    basis, rank = _orthonormal(others, frame.x[seen][:, is_tested])
    kernel: Distribution
    if classes is None:
        y = frame.outcome.endog[seen]
        y = y - basis[:, :rank] @ (y @ basis[:, :rank]) / len(y)
        kernel = LeastSquares(Gaussian())
        y = y / y.std()
        count = 1
    else:
        kernel = Multinomial(classes.size)
        y = classes.codes[seen]
        count = classes.size - 1

    def weighted_equation(width: int) -> WeightedEquation:
        places = class_places([np.arange(width)] * count, width)
        x = np.ascontiguousarray(basis[:, :width])
        likelihood = IndexLikelihood(LinearPredictors.of(places), kernel, x, y)
        names = range(places.size)
        return WeightedEquation(
            frame.sample, frame.rows[seen], likelihood, None, spec.weighted, names, True
        )

    is_kept = np.tile(np.arange(basis.shape[1]) < rank, count)
    params = np.zeros(len(is_kept))
    params[is_kept] = weighted_equation(rank).solve(None, 100).params
    return score_test(weighted_equation(basis.shape[1]), params, ~is_kept)


def is_weak(test: RaoScottTest) -> bool:
    """Judge strength apart from the design's degrees of freedom, which only the test needs."""
    strength = saddlepoint_pvalue(test.statistic, test.design_effects, 1e6)
    return not (test.pvalue < 0.05 and strength < _WEAK_PVALUE)


def _orthonormal(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a basis of the first columns and then of what the second add, and the first's rank."""

    def spanning(columns: np.ndarray, size: np.ndarray) -> np.ndarray:
        vectors, values, _ = np.linalg.svd(columns / (size + 1e-300), full_matrices=False)
        return vectors[:, values > 1e-9]

    own = spanning(first, np.linalg.norm(first, axis=0))
    added = spanning(second - own @ (own.T @ second), np.linalg.norm(second, axis=0))
    return np.hstack([own, added]) * np.sqrt(len(own)), own.shape[1]
