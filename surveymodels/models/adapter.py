"""Fitting an existing statsmodels likelihood model under a design."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping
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
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.base.frame import ModelFrame, read_with_offsets
from surveymodels.models.base.inputs import ModelInput
from surveymodels.models.base.likelihood import SurveyLikelihoodModel
from surveymodels.models.base.parameters import INTERCEPT, Parameters, frame_terms
from surveymodels.models.base.specification import Specification
from surveymodels.models.base.subclasses import user_mean
from surveymodels.models.ordered import warn_if_alphabetical
from surveymodels.models.wrapped_model import (
    _NO_START,
    _arguments,
    _check_offsets,
    _check_rows,
    _is_a,
    _is_from_statsmodels,
    _ordinary_fit,
    _orthonormal,
    _ratio_name,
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
        self._offsets, constants = _split_arguments(self._options)
        self._model_class = model
        self._named_arguments = {k: v for k, v in constants.items() if np.isscalar(v)}
        _check_offsets(model, self._offsets)
        super().__init__(
            endog, exog, design=design, population=population, weighted=weighted, formulas=formulas
        )
        frame = self._frame
        arguments = ["exog", *(formulas or {})]
        self._parts = {
            name: frame.predictors.formula_columns(at) for at, name in enumerate(arguments)
        }
        self._offset_columns = {
            role: frame.predictors.formula_columns(at)[0]
            for at, role in enumerate(self._offsets, len(arguments))
        }
        outcome = pd.Series(self.endog, name=self.endog_names)
        if _is_a(model, "OrderedModel"):  # whose cut points take the intercept's place
            warn_if_alphabetical(frame)
            classes = frame.outcome.classes()
            columns = self._parts["exog"]
            outcome = pd.Series(pd.Categorical.from_codes(classes.codes, classes.levels, True))
            self._parts["exog"] = columns[(frame.x[:, columns] != 1).any(axis=0)]
        matrices = {
            name: pd.DataFrame(frame.x[:, columns], columns=self._names_of(name))
            for name, columns in self._parts.items()
        }
        # statsmodels' own models see the columns only through exog @ params, and their fits are
        # far surer on orthonormal ones. A user's model may treat each column in its own way.
        self._rotation = np.eye(len(self._parts["exog"]))
        if _is_from_statsmodels(model):
            matrices["exog"], self._rotation = _orthonormal(matrices["exog"])
        self._wrapped = model(outcome, **matrices, **self._by_row(frame.x), **constants)
        _check_rows(self._wrapped, len(outcome))
        self._start = _ordinary_fit(self._wrapped)
        names = list(self._start.index)
        main = self._names_of("exog")
        first = next((at for at in range(len(names)) if names[at : at + len(main)] == main), 0)
        self._columns = slice(first, first + len(main))
        slopes = self._start.iloc[self._columns]
        self._start.iloc[self._columns] = np.linalg.solve(self._rotation, slopes)

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, object]) -> ModelFrame:
        source = source.ordered() if _is_a(options.get("model"), "OrderedModel") else source
        formulas = list(cast(Mapping[str, Formula], options.get("formulas") or {}).values())
        return read_with_offsets(source, _split_arguments(options)[0], formulas=formulas)

    def _names_of(self, argument: str) -> list[str]:
        return [self._frame.predictors.names[at] for at in self._parts[argument]]

    def _by_row(self, x: np.ndarray) -> dict[str, np.ndarray]:
        found = {role: x[:, column] for role, column in self._offset_columns.items()}
        if found and _is_from_statsmodels(self._model_class):
            # One offset is the same model, and some of its predict methods cannot take an exposure.
            return {"offset": np.sum(list(found.values()), axis=0)}
        return {role: np.exp(log) if role == "exposure" else log for role, log in found.items()}

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the wrapped model's log-likelihood of each row."""
        rotated = np.array(params, dtype=float)
        rotated[self._columns] = self._rotation @ rotated[self._columns]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # trial steps may leave its range
            return self._wrapped.loglikeobs(rotated)

    def predict(
        self, params: ArrayLike, exog: ArrayLike | None = None, which: str = "mean"
    ) -> np.ndarray:
        """Return the wrapped model's mean, for rows of every formula's columns and any offsets."""
        x = self._frame.x if exog is None else np.asarray(exog, dtype=float)
        given: dict[str, object] = {name: x[:, columns] for name, columns in self._parts.items()}
        kind = self._model_class.__name__
        takes = _arguments(self._wrapped.predict)
        for name in {"exog_infl", "exog_precision"} & set(takes):
            given.setdefault(name, np.ones((len(x), 1)))
        given |= self._by_row(x)
        if which != "mean":
            if "which" not in takes:
                raise SurveyError(f"{kind}.predict takes no which=. Leave it out.")
            given["which"] = which
        try:
            return np.asarray(self._wrapped.predict(np.array(params, dtype=float), **given))
        except NotImplementedError:
            message = f"Define {kind}.predict(params, exog) to get predictions."
            raise NotImplementedError(message) from None

    def _specify(self) -> Specification:
        frame = self._frame
        start = self._whole_start()
        exog = self.exog[:, self._parts["exog"]]
        functions = UserFunctions(self.loglikeobs)
        guess = start.to_numpy()
        equation = UserLikelihood(functions, len(start), exog, self._columns, self.endog, guess)

        def other(which: str) -> RowFunction:
            predict = functools.partial(self.predict, which=which)
            return UserMean(predict, equation.to_public, predict(guess, frame.x[:2]).size // 2)

        return Specification(
            parameters=self._parameters(start.index),
            equation=equation,
            build_mean=lambda: user_mean(self.predict, frame, equation, self.weighted, slice(None)),
            build_other=other,
            facts={"Likelihood": self._model_class.__name__},
            options={
                "likelihood": self._model_class.__qualname__,
                "arguments": self._named_arguments,
            },
            ratio_name=_ratio_name(self._wrapped),
            offsets=dict(zip(self._offsets, frame.required, strict=True)),
            **self._identity(),
        )

    def _whole_start(self) -> pd.Series:
        """Return the start, with any parameters that only ``start_params`` has declared."""
        start = self._start
        kind = self._model_class.__name__
        if not _is_from_statsmodels(self._model_class):
            count = self._frame.width + len(self.extra_params_names) - len(start)
            unnamed = [f"par{at}" for at in range(count if self.extra_params_names else 0)]
            start = start.reindex([*start.index, *unnamed], fill_value=_NO_START)
        try:
            self.loglikeobs(start)
        except (AttributeError, NotImplementedError) as error:
            raise TypeError(
                f"{kind} gives no likelihood for each row. Write its loglikeobs or nloglikeobs."
            ) from error
        except (ValueError, IndexError) as error:
            raise SurveyError(
                f"{kind}.loglikeobs fails with {len(start)} parameters ({error}). If it has more, "
                "pass start_params= to fit()."
            ) from error
        return start

    def _parameters(self, names: pd.Index) -> Parameters:
        places = np.full((1, self._frame.width), -1)
        places[0, self._parts["exog"]] = np.arange(len(names))[self._columns]
        terms = frame_terms(self._frame, places)
        others = np.delete(np.arange(len(names)), self._columns)
        if _is_a(self._model_class, "OrderedModel"):
            return Parameters(names, terms | {INTERCEPT: others})
        extra = {names[at]: np.array([at]) for at in others}
        return Parameters(names, terms | extra, extra=tuple(extra))


def _split_arguments(options: Mapping[str, object]) -> tuple[dict[str, Column], dict[str, object]]:
    """Return the offsets, which vary by row, and the wrapped model's other arguments."""
    constants = dict(cast(Mapping[str, object], options.get("model_kwargs") or {}))
    offsets: dict[str, Column] = {}
    for role in ("offset", "exposure"):
        given = constants.get(role)
        if options.get(role) is not None:
            offsets[role] = options[role]
        elif isinstance(given, str) or np.size(cast(ArrayLike, given)) > 1:
            offsets[role] = constants.pop(role)
    for name, value in constants.items():
        if np.size(cast(ArrayLike, value)) > 1:
            raise SurveyError(
                f"model_kwargs[{name!r}] varies by row. Give a matrix as a formula, in formulas=."
            )
    return offsets, constants
