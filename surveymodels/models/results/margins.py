"""Reading the arguments of ``get_margeff`` and ``predictive_margins``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.rounding import DOUBLE, precision_of, typed_numbers
from surveymodels.errors import SurveyError
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.user.mean import UserMean
from surveymodels.inference.covariates import Covariates, Setting
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.specification import Specification
from surveymodels.typing import Label


def covariates_of(spec: Specification, fit: Fit) -> Covariates:
    """Return the covariates of the rows used, as they were observed."""
    frame = spec.frame
    names = list(dict.fromkeys([*frame.covariates, *_further_variables(spec, fit)]))
    return Covariates(frame.predictors, names, frame.table, frame.table)


def _further_variables(spec: Specification, fit: Fit) -> list[Label]:
    """Return the variables of a user's further formulas that predict, as instruments do not."""
    frame = spec.frame
    further = range(frame.n_covariates, frame.x.shape[1] - len(frame.offset_roles))
    if not further or not isinstance(spec.mean, UserMean):
        return []
    read = spec.mean.columns_read(fit.solution.params, further)
    return [
        name
        for block in frame.predictors.blocks
        if any(block.columns.start <= column < block.columns.stop for column in read)
        for code in block.term
        for name in frame.predictors.factors[code].columns
    ]


def fixed_values(frame: ModelFrame, fixed: Mapping[Label, object] | None) -> Setting:
    """Return one value for each of some variables, by name."""

    def name_of(key: Label) -> Label:
        # statsmodels' atexog is by the position of a column.
        if isinstance(key, int) and key not in frame.covariates and key < frame.n_covariates:
            return frame.exog_names[key]
        return key

    setting = {name_of(key): _as_typed(value) for key, value in (fixed or {}).items()}
    if any(np.ndim(cast(ArrayLike, value)) for value in setting.values()):
        raise SurveyError(
            "Give each variable one value. For several, use predictive_margins(variable, values)."
        )
    return setting


def variables_and_values(
    variable: Label | Sequence[Label], values: ArrayLike | Mapping[Label, ArrayLike] | None
) -> tuple[list[Label], list[ArrayLike | None]]:
    """Return the variables to cross, and for each its values, or None for its own levels."""
    names = [] if variable is None else listed(variable)
    if isinstance(values, Mapping):
        names = list(dict.fromkeys([*names, *values]))
        return names, [_as_typed(values.get(name)) for name in names]
    if values is not None and len(names) != 1:
        raise SurveyError("With several variables, give values as a dict by variable.")
    return names, [_as_typed(values)] * len(names)


def _as_typed(values: Any) -> Any:
    """Return a value or several, with any in single precision as the decimals that were typed."""
    if isinstance(values, list | tuple):
        return [_as_typed(value) for value in values]
    if precision_of(getattr(values, "dtype", None)) == DOUBLE:
        return values
    return typed_numbers(values).tolist()


def listed(names: Label | Sequence[Label]) -> list[Label]:
    """Return one name, or several, as a list."""
    return [names] if np.isscalar(names) else list(cast(Sequence[Label], names))
