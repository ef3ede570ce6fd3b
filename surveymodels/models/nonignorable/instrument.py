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
from surveymodels.inference.significance import RaoScottTest
from surveymodels.models.nonignorable.specification import SelectionSpecification
from surveymodels.models.specification.indexed import class_places

_MAXITER = 100  # of the fit without the instruments, as for any model
_RANK_TOLERANCE = 1e-9  # columns of length 1 with a smaller singular value are collinear


def instrument_test(spec: SelectionSpecification) -> RaoScottTest:
    """Return the score test, among respondents, of the instruments given the other covariates.

    Among respondents, an instrument predicts the outcome only if it does so for everyone. The
    working model is least squares for a normal outcome, and otherwise a multinomial logit.
    See "Working score test", docs/formulas.md.
    """
    frame = spec.frame
    is_respondent = spec.is_respondent
    basis, n_controls = _orthonormal_basis(*_controls_and_instruments(spec))

    distribution: Distribution
    if spec.classes is None:
        distribution = LeastSquares(Gaussian())
        n_predictors = 1
        freq = frame.sample.freq[frame.rows[is_respondent]]
        controls = basis[:, :n_controls]
        y = frame.outcome.endog[is_respondent]
        counted_controls = controls.T * freq
        slopes = np.linalg.solve(counted_controls @ controls, counted_controls @ y)
        residuals = y - controls @ slopes
        y = residuals / np.sqrt(np.average(residuals**2, weights=freq))
    else:
        distribution = Multinomial(spec.classes.size)
        n_predictors = spec.classes.size - 1
        y = spec.classes.codes[is_respondent]

    def regression_on(n_columns: int) -> WeightedEquation:
        """Return the working model's equation, with so many of the basis's leading columns."""
        places = class_places([np.arange(n_columns)] * n_predictors, n_columns)
        x = np.ascontiguousarray(basis[:, :n_columns])
        return WeightedEquation(
            sample=frame.sample,
            rows=frame.rows[is_respondent],
            equation=IndexLikelihood(LinearPredictors.of(places), distribution, x, y),
            patterns=None,
            weighted=spec.weighted,
            names=range(places.size),
            allows_aliasing=True,
        )

    is_control = np.tile(np.arange(basis.shape[1]) < n_controls, n_predictors)
    null_params = np.zeros(len(is_control))
    null_params[is_control] = regression_on(n_controls).solve(None, _MAXITER).params
    return score_test(regression_on(basis.shape[1]), null_params, ~is_control)


def _controls_and_instruments(spec: SelectionSpecification) -> tuple[np.ndarray, np.ndarray]:
    """Return the respondents' columns that are held fixed, and those that read an instrument."""
    frame = spec.frame
    predictors = frame.predictors
    is_tested = np.zeros(frame.n_covariates, dtype=bool)
    for block in predictors.blocks:
        names = {name for code in block.term for name in predictors.factors[code].columns}
        is_tested[block.columns] = not names.isdisjoint(spec.instruments)

    # The response model's covariates are controls too, since responding ties them to the outcome.
    is_respondent = spec.is_respondent
    response_columns = spec.joint_x[is_respondent, frame.n_covariates :].T
    distinct = {column.tobytes(): column for column in response_columns if np.ptp(column) > 0}
    x = frame.x[is_respondent]
    controls = np.column_stack([np.ones(x.shape[0]), x[:, ~is_tested], *distinct.values()])
    return controls, x[:, is_tested]


def _orthonormal_basis(controls: np.ndarray, instruments: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a basis of the controls and then of what the instruments add, and the controls' rank.

    Its columns are orthogonal, and each has a mean square of 1.
    """

    def basis_of(columns: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        scaled = columns / (lengths + 1e-300)
        vectors, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
        return vectors[:, singular_values > _RANK_TOLERANCE]

    of_controls = basis_of(controls, np.linalg.norm(controls, axis=0))
    unexplained = instruments - of_controls @ (of_controls.T @ instruments)
    added = basis_of(unexplained, np.linalg.norm(instruments, axis=0))
    return np.hstack([of_controls, added]) * np.sqrt(len(controls)), of_controls.shape[1]
