"""The generalized linear model."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod import families

from surveymodels.data.columns.labels import Labels
from surveymodels.data.formula import syntax
from surveymodels.design.base import Design
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.population.population import PopulationLike
from surveymodels.fitting.indexed.categorical import LinearIndicators
from surveymodels.fitting.indexed.families import Family, LeastSquares, family_kernel
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.models.areas.model import ModelWithAreas
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.base.fit_options import FitOptions
from surveymodels.models.glm.family import FittedFamily
from surveymodels.models.glm.family_names import FamilyLike, read_family
from surveymodels.models.glm.results import AreaGLMResults, GLMResults
from surveymodels.models.glm.specification import AreaGLMSpecification, GLMSpecification
from surveymodels.models.glm.trials import (
    TrialsFrame,
    has_two_columns,
    proportion_and_trials,
    read_cbind,
)
from surveymodels.models.specification.frame import (
    OFFSET_ROLES,
    ModelFrame,
    Outcome,
    offset_coefficients,
    read_with_offsets,
)
from surveymodels.models.specification.indexed import class_places, collapse_to_patterns
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.parameters import Parameters
from surveymodels.models.specification.recast import recast
from surveymodels.models.specification.specification import RatioName
from surveymodels.persistence.freezing import snapshot
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Label

_Kernel = Family | LinearIndicators

_COLUMN_ROLES = (*OFFSET_ROLES, "var_weights")  # the order of the frame's ``other_columns`` columns
_RATIO_NAMES: dict[str, RatioName] = {"logit": "odds_ratio", "log": "rate_ratio"}
_AREA_LINKS = {
    families.Gaussian: ("identity",),
    families.Binomial: ("logit", "probit", "cloglog"),
    families.Poisson: ("log",),
}
_NOT_NEGATIVE = families.Poisson | families.NegativeBinomial | families.Tweedie


@public_methods
class SurveyGLM(ModelWithAreas):
    """Generalized linear model with any statsmodels family and link.

    A two-level text or categorical outcome is 1 for its last level. The Gaussian family gives
    linear GREG; with three or more classes it fits each class indicator. A binomial ``endog`` may
    be two columns, of successes and failures, which a formula writes as ``cbind(a, b)``.

    Parameters
    ----------
    endog, exog, design, population, weighted
        As in :class:`SurveyLikelihoodModel`.
    family : statsmodels family, its class, or str, optional
        The default is Gaussian. Text is as in R: "poisson", or "quasibinomial(link='probit')". A
        quasi-family is the same as its plain one, since variances come from the design. The
        model keeps a copy, and follows its link and its ``variance``, which may be your own.
    offset, exposure : column, optional
        Added to the linear predictor; exposure as its logarithm, with a log link. Give a
        column name, or the term ``offset(...)``, to predict for other rows or a population.
    var_weights : column, optional
        One over the relative variance of each unit, as in statsmodels. Not sampling weights.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
    >>> model = sv.SurveyGLM.from_formula("awards ~ ell", design, family="binomial")
    >>> model.fit().params.round(3).to_dict()
    {'Intercept': 0.548, 'ell': 0.001}
    """

    _results_class = GLMResults
    _area_results_class = AreaGLMResults
    _has_kernel = True

    @sets_package_attributes
    def __init__(
        self,
        endog: Column,
        exog: ArrayLike | None = None,
        family: FamilyLike = None,
        *,
        design: Design | None = None,
        population: PopulationLike | None = None,
        weighted: bool = True,
        offset: Column = None,
        exposure: Column = None,
        var_weights: Column = None,
    ) -> None:
        self.family = read_family(family)
        self._has_trials = isinstance(self.family, families.Binomial) and has_two_columns(endog)
        if self._has_trials:
            endog, var_weights = proportion_and_trials(endog, var_weights)

        self._options = {"offset": offset, "exposure": exposure, "var_weights": var_weights}
        super().__init__(endog, exog, design=design, population=population, weighted=weighted)
        self._has_trials |= isinstance(self._frame, TrialsFrame)
        if self._has_var_weights:
            self.var_weights = _read_var_weights(self._frame)
        else:
            self.var_weights = np.ones(len(self._frame.rows))
        self._specification = self._specify()

    @property
    def _has_var_weights(self) -> bool:
        return self._has_trials or self._options["var_weights"] is not None

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, Any]) -> ModelFrame:
        columns = {role: options[role] for role in _COLUMN_ROLES if options.get(role) is not None}
        counts = syntax.arguments_of(source.outcome, "cbind", source.namespace)
        if counts is not None:
            _check_takes_cbind(source.outcome, options)
            source, columns["var_weights"] = read_cbind(source, counts)
        frame = read_with_offsets(
            source, columns, count_equations=_count_equations, may_be_sparse=True
        )
        return frame if counts is None else recast(frame, TrialsFrame)

    def _specify(self) -> GLMSpecification:
        """Specify the family's quasi-likelihood, with one linear predictor or one for each class.

        See "Linear predictors", docs/formulas.md.
        """
        frame = self._frame
        family = FittedFamily.of(self.family)
        family.warn_if_inconsistent()
        if self._options["exposure"] is not None and family.link.name != "log":
            refuse_unless_loading("exposure needs a log link. With another link, use offset=.")
        kernel = _choose_kernel(frame, family)
        family.check_follows_link_and_variance(frame.outcome.endog.mean())
        if frame.areas is not None:
            _check_takes_area_effect(family, kernel)

        parameters, predictors = _parameters_and_predictors(frame, kernel)
        precision = self.var_weights.copy() if self._has_var_weights else None
        likelihood = _likelihood(frame, predictors, kernel, precision)
        if kernel.width == 1:
            likelihood.dispersion = _rough_dispersion(frame, family) * self.var_weights.mean()
        patterns = None
        if precision is None:
            likelihood, patterns = _collapse_if_categorical(likelihood, frame, kernel)

        fixed = GLMSpecification(
            parameters=parameters,
            equation=likelihood,
            patterns=patterns,
            build_mean=lambda: IndexFunction(predictors, kernel),
            facts={"Family, link": family.description},
            options=family.options,
            link=family.link if kernel.width == 1 else None,
            ratio_name=_RATIO_NAMES.get(family.link.name),
            offsets=_offset_columns(frame, self._options),
            is_linear=isinstance(kernel, LeastSquares),
            family=family,
            kernel=kernel if isinstance(kernel, Family) else None,
            has_trials=self._has_trials,
            var_weights=self.var_weights if precision is None else precision,
            **self._identity(),
        )
        if frame.areas is None:
            return fixed
        return AreaGLMSpecification.of(fixed, np.ones((1, 1)), has_dispersion=fixed.is_linear)

    def _with_edited_family(self) -> Self:
        """Return the model; if its ``family`` was edited in place, a twin given it anew."""
        specified = cast(GLMSpecification, self._specification).family
        if FittedFamily.of(self.family).settings == specified.settings:
            return self
        twin = copy.copy(self)
        twin.family = snapshot(self.family)
        return twin

    def _frozen(self) -> Self:
        return super(SurveyGLM, self._with_edited_family())._frozen()

    def _stored_as(self) -> Recipe:
        return super(SurveyGLM, self._with_edited_family())._stored_as()

    def fit(
        self, start_params: ArrayLike | None = None, **options: Unpack[FitOptions]
    ) -> GLMResults:
        """Fit the model; the arguments are those of :meth:`SurveyEstimatingModel.fit`."""
        return cast(GLMResults, super().fit(start_params, **options))


# Reading the arguments


def _check_takes_cbind(outcome: str, options: Mapping[str, Any]) -> None:
    if not isinstance(read_family(options.get("family")), families.Binomial):
        raise SurveyError(f"{outcome!r} is successes and failures. Give family='binomial'.")
    if options.get("var_weights") is not None:
        raise SurveyError(f"The trials of {outcome!r} are its var_weights. Leave out var_weights=.")


def _read_var_weights(frame: ModelFrame) -> np.ndarray:
    """Return the ``var_weights`` of the rows used, which must be finite and positive."""
    name = frame.other_columns[-1]  # the last of _COLUMN_ROLES
    remedy = "Give positive values."
    var_weights = frame.table.finite(name, "var_weights", remedy)
    frame.table.refuse(var_weights <= 0, name, "not positive", remedy)
    return var_weights


def _offset_columns(frame: ModelFrame, options: Mapping[str, Column]) -> dict[str, Label]:
    """Return the names of the offset and exposure columns that were given, by role."""
    roles = [role for role in OFFSET_ROLES if options[role] is not None]
    return dict(zip(roles, frame.other_columns, strict=False))  # var_weights may follow


def _count_equations(outcome: Outcome) -> int:
    """Return the number of classes if each has an equation of its own, else 1."""
    values = outcome.values
    return values.size if isinstance(values, Labels) and values.size > 2 else 1


# The steps of the specification


def _choose_kernel(frame: ModelFrame, family: FittedFamily) -> _Kernel:
    """Return the family's kernel, or for three or more classes a linear fit to each indicator."""
    kernel = family_kernel(family.original, frame.outcome.endog)
    values = frame.outcome.values
    if not isinstance(values, Labels) or frame.outcome.classes().size == 2:
        _check_range(frame, family.original)
        return kernel
    if not isinstance(kernel, LeastSquares):
        raise SurveyError(
            f"The outcome {frame.outcome.name!r} has the classes {listing(values.levels)}. "
            "Use SurveyMNLogit or SurveyOrdered, or recode it to two."
        )
    return LinearIndicators(values.size)


def _check_range(frame: ModelFrame, family: families.Family) -> None:
    """Refuse an outcome that is outside the family's range, or at one end of it in every row."""
    y = frame.outcome.endog
    name = frame.outcome.name
    family_name = type(family).__name__
    if isinstance(family, families.Gaussian):
        return
    if isinstance(family, families.Binomial):
        is_outside = (y < 0) | (y > 1)
        if is_outside.any():
            frame.table.refuse(is_outside, name, "outside 0 to 1", _binomial_remedy(frame), y)
    elif isinstance(family, families.Gamma | families.InverseGaussian):
        frame.table.refuse(y <= 0, name, "not positive", f"{family_name} needs positive values.", y)
    elif isinstance(family, _NOT_NEGATIVE):
        frame.table.refuse(y < 0, name, "negative", f"{family_name} takes no negative values.", y)

    is_all_successes = isinstance(family, families.Binomial) and (y == 1).all()
    if is_all_successes or not y.any():
        raise SurveyError(f"The outcome {name!r} is {y[0]:g} in every row used. Check the subset.")


def _binomial_remedy(frame: ModelFrame) -> str:
    """Say what to do with a binomial outcome that has values outside 0 to 1."""
    name = frame.outcome.name
    if len(np.unique(frame.outcome.endog)) > 2:
        return "Recode it to 0 and 1, or use SurveyMNLogit for more classes."
    if frame.formula is None:
        return "Recode it to 0 and 1."
    needs_quotes = name in frame.table.frame.columns and not str(name).isidentifier()
    code = syntax.quoted(name) if needs_quotes else name
    return f"Recode it to 0 and 1, or write C({code}) to make its last level the event."


def _check_takes_area_effect(family: FittedFamily, kernel: _Kernel) -> None:
    """Refuse a family whose likelihood is not one that is integrated over an area's effect."""
    links = (names for kind, names in _AREA_LINKS.items() if isinstance(family.original, kind))
    if family.link.name not in next(links, ()) or family.has_own_likelihood or kernel.width > 1:
        refuse_unless_loading(
            "An area effect needs a Gaussian family with the identity link, a binomial with "
            "logit, probit or cloglog, or a Poisson with log. For classes, use SurveyMNLogit."
        )
    if family.is_quasi:
        refuse_unless_loading(
            f"An area effect needs a likelihood, and {family.name} with the variance function "
            f"{family.variance} has none. Keep the family's own variance, or make the area a "
            "fixed term."
        )


def _parameters_and_predictors(
    frame: ModelFrame, kernel: _Kernel
) -> tuple[Parameters, LinearPredictors]:
    """Give each linear predictor a parameter for each covariate, and its offsets a coefficient."""
    n_columns = frame.x.shape[1]
    places = class_places([np.arange(frame.n_covariates)] * kernel.width, n_columns)
    constant = np.tile(offset_coefficients(frame), kernel.width)
    predictors = replace(LinearPredictors.of(places), constant=constant).recentred(frame.x)

    if kernel.width == 1:
        return Parameters.of_columns(frame), predictors
    classes = frame.outcome.classes().levels
    return Parameters.by_class(frame, classes, places[:, : frame.n_covariates]), predictors


def _likelihood(
    frame: ModelFrame, predictors: LinearPredictors, kernel: _Kernel, precision: np.ndarray | None
) -> IndexLikelihood:
    y = frame.outcome.endog if kernel.width == 1 else frame.outcome.classes().codes
    return IndexLikelihood(predictors, kernel, frame.x, y, precision)


def _rough_dispersion(frame: ModelFrame, family: FittedFamily) -> float:
    """Return the dispersion with no covariates, or 1: the unit of the solver's tolerances."""
    y = frame.outcome.endog
    dispersion = y.var() / family.variance(np.array([y.mean()]))[0]
    return dispersion if 0 < dispersion < np.inf else 1


def _collapse_if_categorical(
    likelihood: IndexLikelihood, frame: ModelFrame, kernel: _Kernel
) -> tuple[IndexLikelihood, np.ndarray | None]:
    """Apply :func:`collapse_to_patterns` if the outcome is binary or has classes."""
    if kernel.width == 1 and not frame.outcome.is_binary:
        return likelihood, None
    n_classes = max(kernel.width, 2)
    outcome = Labels(likelihood.y.astype(np.intp), pd.RangeIndex(n_classes))
    return collapse_to_patterns(likelihood, frame, outcome)
