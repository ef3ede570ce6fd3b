"""Taking in what a user's subclass has written."""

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
from surveymodels.models.base.frame import ModelFrame


def check_subclass(cls: type, has_kernel: bool) -> None:
    """Refuse a method that would replace the base's own, or that the fit would ignore."""
    reserved = {name for base in cls.__mro__ if is_built_in(base) for name in vars(base)}
    taken = [name for name in vars(cls) if name in reserved and re.match("_[a-z]", name)]
    if taken:
        raise TypeError(f"The base class needs the name {taken[0]!r} itself. Rename yours.")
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
    """Wrap a model's ``predict``, which is given those columns of the model matrix."""
    start = equation.public(equation.start(frame.row_weights(weighted)))
    width = int(np.size(predict(start, frame.x[:2, columns])) // 2)
    if width > 1 and width != frame.outcome.classes().size:
        raise SurveyError("predict must return one mean, or a probability for each class.")
    return UserMean(lambda params, x: predict(params, x[:, columns]), equation.to_public, width)
