"""Checking the methods of a user's subclass, and wrapping its ``predict``."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.row_by_row import acts_row_by_row
from surveymodels.fitting.user.equation import UserEquation
from surveymodels.fitting.user.matrices import following_rows
from surveymodels.fitting.user.mean import UserMean
from surveymodels.fitting.user.predict import ModelPredict, OwnPredict
from surveymodels.linalg.matrices import dense
from surveymodels.models.base.attributes import is_built_in
from surveymodels.models.specification.frame import ModelFrame

_TRIAL_ROWS = 200  # about, on which a user's predict is tried
_NUDGE = 0.1  # the most that a parameter adds to a linear predictor, in place of zero


def check_subclass(cls: type, has_kernel: bool) -> None:
    """Refuse a private name that a base class uses, or a method that the fit would ignore.

    ``has_kernel`` says that the base is fitted with analytic derivatives, not through its methods.
    """
    reserved = {name for base in cls.__mro__ if is_built_in(base) for name in vars(base)}
    for name in vars(cls):
        is_private = re.match("_[a-z]", name)
        if is_private and name in reserved:
            raise TypeError(f"The base class needs the name {name!r} itself. Rename yours.")

    ignored = {"loglikeobs", "predict"} & set(vars(cls))
    if has_kernel and ignored:
        raise TypeError(
            f"{cls.__name__} inherits analytic derivatives that would ignore its own "
            f"{' and '.join(sorted(ignored))}. Subclass SurveyLikelihoodModel instead."
        )


def own_predict(
    predict: OwnPredict, frame: ModelFrame, names: Iterable[str], start: np.ndarray
) -> OwnPredict:
    """Return a user's ``predict``, for which the ``matrices`` of these names follow the rows."""
    matrices = getattr(predict.model, "matrices", {})
    columns = {}
    for number, name in enumerate(names, 1):
        positions = frame.predictors.formula_columns(number)
        # One that the user has changed cannot be built for other rows.
        if name in matrices and np.array_equal(matrices[name], frame.x[:, positions]):
            columns[name] = positions
    trial = _trial_rows(frame)
    return following_rows(predict, columns, _nudged(start, trial), trial)


def _trial_rows(frame: ModelFrame) -> np.ndarray:
    return np.array(dense(frame.x[:: max(frame.x.shape[0] // _TRIAL_ROWS, 1)]))


def _nudged(start: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return parameters that are not zero, and so hide nothing of what ``predict`` reads."""
    return np.where(start == 0, _NUDGE / max(np.abs(x).max(), 1), start)


def user_mean(
    predict: ModelPredict, frame: ModelFrame, equation: UserEquation, weighted: bool
) -> RowFunction:
    """Return a model's ``predict`` as the mean of a row of ``frame.x``, with numerical slopes."""
    start = equation.public(equation.start(frame.row_weights(weighted)))
    n_values = values_per_row(predict, start, frame.x)
    if n_values > 1 and n_values != frame.outcome.classes().size:
        raise SurveyError("predict must return one mean, or a probability for each class.")
    trial = _trial_rows(frame)
    _warn_unless_row_by_row(predict, _nudged(start, trial), trial)
    return UserMean(predict, equation.to_public, n_values, trial)


def _warn_unless_row_by_row(
    predict: Callable[[np.ndarray, np.ndarray], ArrayLike], params: np.ndarray, x: np.ndarray
) -> None:
    if not acts_row_by_row(lambda rows: predict(params, rows), x):
        warn(
            "predict gives a row a value that depends on the other rows, as through their mean. "
            "It is called on a few rows at a time, so predictions, margins and totals may be "
            "wrong. Use center() or standardize() in the formula, or fixed constants.",
            DataWarning,
        )


def values_per_row(
    predict: Callable[[np.ndarray, np.ndarray], ArrayLike], params: np.ndarray, x: np.ndarray
) -> int:
    """Return the number of values that ``predict`` gives for a row, by trying it on two."""
    return int(np.size(predict(params, x[:2])) // 2)
