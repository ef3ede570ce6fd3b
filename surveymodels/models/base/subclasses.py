"""Checking the methods of a user's subclass, and wrapping its ``predict``."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.errors import SurveyError
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.user.equation import UserEquation
from surveymodels.fitting.user.mean import UserMean
from surveymodels.models.base.attributes import is_built_in
from surveymodels.models.specification.frame import ModelFrame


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


def user_mean(
    predict: Callable[[np.ndarray, np.ndarray], ArrayLike],
    frame: ModelFrame,
    equation: UserEquation,
    weighted: bool,
    columns: slice,
) -> RowFunction:
    """Return a model's ``predict`` as the mean of a row of ``frame.x``, with numerical slopes.

    ``predict`` is given only these ``columns`` of the row.
    """

    def predict_rows(params: np.ndarray, x: np.ndarray) -> ArrayLike:
        return predict(params, x[:, columns])

    start = equation.public(equation.start(frame.row_weights(weighted)))
    n_values = values_per_row(predict_rows, start, frame.x)
    if n_values > 1 and n_values != frame.outcome.classes().size:
        raise SurveyError("predict must return one mean, or a probability for each class.")
    return UserMean(predict_rows, equation.to_public, n_values)


def values_per_row(
    predict: Callable[[np.ndarray, np.ndarray], ArrayLike], params: np.ndarray, x: np.ndarray
) -> int:
    """Return the number of values that ``predict`` gives for a row, by trying it on two."""
    return int(np.size(predict(params, x[:2])) // 2)
