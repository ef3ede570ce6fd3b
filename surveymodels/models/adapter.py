"""Fitting an existing statsmodels likelihood model under a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.population.population import PopulationLike
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.user.equation import UserFunctions
from surveymodels.fitting.user.likelihood import UserLikelihood
from surveymodels.fitting.user.mean import UserMean
from surveymodels.fitting.user.predict import ModelPredict
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.base.likelihood import SurveyLikelihoodModel
from surveymodels.models.base.subclasses import user_mean, values_per_row
from surveymodels.models.specification.frame import OFFSET_ROLES, ModelFrame, read_with_offsets
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.specification import Specification
from surveymodels.models.wrapped_model import (
    DEFAULT_START,
    WrappedModel,
    check_takes_offsets,
    default_names,
    is_from_statsmodels,
    is_ordered,
)
from surveymodels.typing import Column


@public_methods
class SurveyAdapter(SurveyLikelihoodModel):
    """Any statsmodels model that has ``loglikeobs``, fitted by pseudo-likelihood.

    The model's ordinary fit gives the starting values and the parameter names.

    Parameters
    ----------
    endog, exog, design, population, weighted
        As in :class:`SurveyLikelihoodModel`.
    model : class
        Such as ``sm.NegativeBinomial``, ``OrderedModel`` or a ``GenericLikelihoodModel``.
    formulas : dict, optional
        Further matrices of the model, by argument: ``{"exog_infl": "~ x"}``.
    model_kwargs : dict, optional
        Its other arguments, which must not vary by row.
    offset, exposure : column, optional
        For a model that takes them.

    Examples
    --------
    >>> import statsmodels.api as sm, surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
    >>> model = sv.SurveyAdapter.from_formula("ell ~ meals", design, model=sm.NegativeBinomial)
    >>> model.fit().params.index.tolist()
    ['Intercept', 'meals', 'alpha']
    """

    @sets_package_attributes
    def __init__(
        self,
        endog: Column,
        exog: ArrayLike | None = None,
        *,
        model: type,
        design: Design | None = None,
        population: PopulationLike | None = None,
        weighted: bool = True,
        formulas: Mapping[str, str] | None = None,
        model_kwargs: Mapping[str, object] | None = None,
        offset: Column = None,
        exposure: Column = None,
    ) -> None:
        if not isinstance(model, type):
            raise TypeError(f"model must be a class, such as sm.NegativeBinomial, not {model!r}.")
        self._options = {
            "model": model,
            "model_kwargs": model_kwargs,
            "offset": offset,
            "exposure": exposure,
        }
        offsets, constants = _offsets_and_constants(self._options)
        check_takes_offsets(model, offsets)
        super().__init__(
            endog, exog, design=design, population=population, weighted=weighted, formulas=formulas
        )
        if self._frame.offset_terms:
            check_takes_offsets(model, ["offset"])
        self._wrapped = WrappedModel(
            model,
            self._frame,
            outcome=pd.Series(self.endog, name=self.endog_names),
            further_matrices=list(formulas or {}),
            offset_roles=self._frame.offset_roles,
            constants=constants,
        )

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, object]) -> ModelFrame:
        if is_ordered(options.get("model")):
            source = source.ordered()
        formulas = cast(Mapping[str, Formula], options.get("formulas") or {})
        offsets, _ = _offsets_and_constants(options)
        return read_with_offsets(source, offsets, formulas=list(formulas.values()))

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the wrapped model's log-likelihood of each row."""
        return self._wrapped.loglikeobs(params)

    def predict(
        self, params: ArrayLike, exog: ArrayLike | None = None, which: str = "mean"
    ) -> np.ndarray:
        """Return the wrapped model's mean, for rows of every formula's columns and any offsets."""
        x = self._frame.x if exog is None else np.asarray(exog, dtype=float)
        return replace(self._wrapped.predict, which=which)(params, x)

    def _specify(self) -> Specification:
        """Specify the likelihood and the predictions as a user's, with numerical derivatives."""
        frame = self._frame
        wrapped = self._wrapped
        class_name = wrapped.model_class.__name__
        start = _start_of_all_parameters(wrapped, frame.n_covariates, self.extra_params_names)
        _check_can_evaluate(self.loglikeobs, start, class_name)

        guess = start.to_numpy()
        equation = UserLikelihood(
            UserFunctions(loglikeobs=self.loglikeobs),
            size=len(start),
            exog=wrapped.main_matrix,
            columns=wrapped.main_params,
            endog=self.endog,
            guess=guess,
        )
        equation.adapt_to_units(frame.x, frame.row_weights(self.weighted), wrapped.further_blocks)

        def predict_mean() -> ModelPredict:
            is_own = type(self).predict is not SurveyAdapter.predict
            return self._own_predict(guess) if is_own else wrapped.predict

        def build_mean() -> RowFunction:
            return user_mean(predict_mean(), frame, equation, self.weighted)

        def build_other(which: str) -> RowFunction:
            predict = replace(predict_mean(), which=which)
            return UserMean(predict, equation.to_public, values_per_row(predict, guess, frame.x))

        given_offsets, _ = _offsets_and_constants(self._options)
        return Specification(
            parameters=wrapped.parameters(start.index),
            equation=equation,
            build_mean=build_mean,
            build_other=build_other,
            facts={"Likelihood": class_name},
            options={
                "likelihood": wrapped.model_class.__qualname__,
                "arguments": wrapped.scalar_arguments,
            },
            ratio_name=wrapped.ratio_name,
            offsets=dict(zip(given_offsets, frame.other_columns, strict=True)),
            **self._identity(),
        )


def _offsets_and_constants(
    options: Mapping[str, object],
) -> tuple[dict[str, Column], dict[str, object]]:
    """Return the offset and exposure, by role, and the wrapped model's other arguments.

    An offset or exposure may also be given in ``model_kwargs``. Nothing else there may vary by row.
    """
    constants = dict(cast(Mapping[str, object], options.get("model_kwargs") or {}))
    offsets: dict[str, Column] = {}
    for role in OFFSET_ROLES:
        in_kwargs = constants.get(role)
        if options.get(role) is not None:
            offsets[role] = options[role]
        elif isinstance(in_kwargs, str) or _varies_by_row(in_kwargs):
            offsets[role] = constants.pop(role)

    for name, argument in constants.items():
        if _varies_by_row(argument):
            raise SurveyError(
                f"model_kwargs[{name!r}] varies by row. Give a matrix as a formula, in formulas=."
            )
    return offsets, constants


def _varies_by_row(argument: object) -> bool:
    return np.size(cast(ArrayLike, argument)) > 1


def _start_of_all_parameters(
    wrapped: WrappedModel, n_covariates: int, extra_params_names: Sequence[str]
) -> pd.Series:
    """Return the ordinary fit's estimates, and a default for any other declared parameters.

    A user's model may have parameters that only the length of ``fit(start_params)`` shows.
    """
    start = wrapped.start
    if is_from_statsmodels(wrapped.model_class):
        return start
    names = list(start.index)
    if extra_params_names:
        names += default_names(n_covariates + len(extra_params_names) - len(start))
    return start.reindex(names, fill_value=DEFAULT_START)


def _check_can_evaluate(
    loglikeobs: Callable[[ArrayLike], np.ndarray], start: pd.Series, class_name: str
) -> None:
    """Try the likelihood at the start, and say what to do if it fails."""
    try:
        loglikeobs(start)
    except (AttributeError, NotImplementedError) as error:
        raise TypeError(
            f"{class_name} gives no likelihood for each row. Write its loglikeobs or nloglikeobs."
        ) from error
    except (ValueError, IndexError) as error:
        raise SurveyError(
            f"{class_name}.loglikeobs fails with {len(start)} parameters ({error}). If it has "
            "more, pass start_params= to fit()."
        ) from error
