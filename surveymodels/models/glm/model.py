"""The generalized linear model."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod import families

from surveymodels.data.columns.labels import Labels
from surveymodels.design.base import Design
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.population.population import PopulationLike
from surveymodels.fitting.indexed.categorical import LinearIndicators
from surveymodels.fitting.indexed.families import Family, LeastSquares, family_kernel, link_name
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.models.areas.model import ModelWithAreas
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.base.fit_options import FitOptions
from surveymodels.models.base.frame import ModelFrame, Outcome, read_with_offsets
from surveymodels.models.base.indexed import class_places, collapse_to_patterns
from surveymodels.models.base.inputs import ModelInput
from surveymodels.models.base.parameters import Parameters
from surveymodels.models.base.specification import RatioName
from surveymodels.models.glm.results import AreaGLMResults, GLMResults
from surveymodels.models.glm.specification import AreaGLMSpecification, GLMSpecification
from surveymodels.typing import Column

_ROLES = "offset", "exposure", "var_weights"
_RATIO_NAMES: dict[str, RatioName] = {"logit": "odds_ratio", "log": "rate_ratio"}
_AREA_LINKS = {families.Binomial: ("logit", "probit", "cloglog"), families.Poisson: ("log",)}


@public_methods
class SurveyGLM(ModelWithAreas):
    """Generalized linear model with any statsmodels family and link.

    A two-level text or categorical outcome is 1 for its last level. The Gaussian family gives
    linear GREG; with three or more classes it fits each class indicator. A binomial ``endog`` may
    be two columns, of successes and failures.

    Parameters
    ----------
    endog, exog, design, population, weighted
        As in :class:`SurveyLikelihoodModel`.
    family : statsmodels family, optional
        The default is Gaussian. No quasi-family is needed: variances come from the design.
    offset, exposure : column, optional
        Added to the linear predictor; exposure as its logarithm, with a log link. Give a
        column name to predict for other rows or a population.
    var_weights : column, optional
        One over the relative variance of each unit, as in statsmodels. Not sampling weights.

    Examples
    --------
    >>> import statsmodels.api as sm, surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
    >>> model = sv.SurveyGLM.from_formula("awards ~ ell", design, family=sm.families.Binomial())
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
        family: families.Family | None = None,
        *,
        design: Design | None = None,
        population: PopulationLike | None = None,
        weighted: bool = True,
        offset: Column = None,
        exposure: Column = None,
        var_weights: Column = None,
    ) -> None:
        self.family = families.Gaussian() if family is None else family
        if not isinstance(self.family, families.Family):
            raise TypeError(
                f"family must be an instance like sm.families.Binomial(), not {family!r}."
            )
        if exposure is not None and link_name(self.family) != "log":
            raise SurveyError("exposure needs a log link. With another link, use offset=.")
        if isinstance(self.family, families.Binomial) and np.shape(cast(ArrayLike, endog))[1:] == (
            2,
        ):
            endog, var_weights = _proportion_and_trials(endog, var_weights)
        self._options = {"offset": offset, "exposure": exposure, "var_weights": var_weights}
        super().__init__(endog, exog, design=design, population=population, weighted=weighted)
        self.var_weights = np.ones(len(self._frame.rows))
        if var_weights is not None:
            table = self._frame.table
            remedy = "Give positive values."
            name = self._frame.required[-1]
            self.var_weights = table.finite(name, "var_weights", remedy)
            table.refuse(self.var_weights <= 0, name, "not positive", remedy)
        self._specification = self._specify()

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, Column]) -> ModelFrame:
        given = {role: options[role] for role in _ROLES if options.get(role) is not None}
        return read_with_offsets(source, given, equations=_equations, may_be_sparse=True)

    def _specify(self) -> GLMSpecification:
        frame = self._frame
        family = copy.deepcopy(self.family)
        kernel = _kernel(frame, family)
        link = link_name(family)
        takes_areas = isinstance(kernel, LeastSquares) or link in _AREA_LINKS.get(type(family), ())
        if frame.areas is not None and not takes_areas:
            raise SurveyError(
                "An area effect needs a Gaussian family with the identity link, a binomial with "
                "logit, probit or cloglog, or a Poisson with log. For classes, use SurveyMNLogit."
            )
        places = class_places([np.arange(frame.width)] * kernel.width, frame.x.shape[1])
        offsets = np.zeros(frame.x.shape[1])
        for formula in range(1, len(frame.predictors.terms)):
            offsets[frame.predictors.formula_columns(formula)] += 1
        predictors = replace(LinearPredictors.of(places), constant=np.tile(offsets, kernel.width))
        predictors = predictors.recentred(frame.x)
        precision = None if self._options["var_weights"] is None else self.var_weights.copy()
        if kernel.width > 1:
            classes = frame.outcome.classes()
            parameters = Parameters.by_class(frame, classes.levels, places[:, : frame.width])
            likelihood = IndexLikelihood(predictors, kernel, frame.x, classes.codes, precision)
        else:
            y = frame.outcome.endog
            parameters = Parameters.of_columns(frame)
            likelihood = IndexLikelihood(predictors, kernel, frame.x, y, precision)
            spread = y.var() / family.variance(np.array([y.mean()]))[0]
            likelihood.dispersion = (spread if 0 < spread < np.inf else 1) * self.var_weights.mean()
        patterns = None
        if precision is None and (kernel.width > 1 or frame.outcome.is_binary):
            outcome = Labels(likelihood.y.astype(np.intp), pd.RangeIndex(max(kernel.width, 2)))
            likelihood, patterns = collapse_to_patterns(likelihood, frame, outcome)
        fixed = GLMSpecification(
            parameters=parameters,
            equation=likelihood,
            patterns=patterns,
            build_mean=lambda: IndexFunction(predictors, kernel),
            facts={"Family, link": f"{type(family).__name__}, {link}"},
            options={
                "family": type(family).__name__,
                "link": (type(family.link).__name__.lower(), getattr(family.link, "power", None)),
                "variance power": getattr(family, "var_power", None),
            },
            link=family.link if kernel.width == 1 else None,
            ratio_name=_RATIO_NAMES.get(link),
            offsets=dict(
                zip(
                    [r for r in _ROLES[:2] if self._options[r] is not None],
                    frame.required,
                    strict=False,
                )
            ),
            is_linear=isinstance(kernel, LeastSquares),
            family=family,
            var_weights=self.var_weights if precision is None else precision,
            **self._identity(),
        )
        if frame.areas is None:
            return fixed
        return AreaGLMSpecification.of(fixed, np.ones((1, 1)), has_dispersion=fixed.is_linear)

    def fit(
        self, start_params: ArrayLike | None = None, **options: Unpack[FitOptions]
    ) -> GLMResults:
        """Fit the model; the arguments are those of :meth:`SurveyEstimatingModel.fit`."""
        return cast(GLMResults, super().fit(start_params, **options))


def _proportion_and_trials(counts: Column, var_weights: Column) -> tuple[Column, Column]:
    """Read two columns, of successes and of failures."""
    table = pd.DataFrame(counts).astype(float)
    trials = table.sum(axis=1, skipna=False)
    if var_weights is not None or (table < 0).any(axis=None) or (trials == 0).any():
        raise SurveyError(
            "Two columns of endog are successes and failures: none may be negative, every row "
            "needs a trial, and var_weights must be left out."
        )
    share = (table.iloc[:, 0] / trials).rename(table.columns[0] or "y")
    if isinstance(counts, pd.DataFrame):
        return share, trials
    return share.to_numpy(), trials.to_numpy()


def _equations(outcome: Outcome) -> int:
    values = outcome.values
    return values.size if isinstance(values, Labels) and values.size > 2 else 1


def _kernel(frame: ModelFrame, family: families.Family) -> Family | LinearIndicators:
    kernel = family_kernel(family)
    values = frame.outcome.values
    if not isinstance(values, Labels) or frame.outcome.classes().size == 2:
        _check_range(frame, family)
        return kernel
    if not isinstance(kernel, LeastSquares):
        raise SurveyError(
            f"The outcome {frame.outcome.name!r} has the classes {listing(values.levels)}. "
            "Use SurveyMNLogit or SurveyOrdered, or recode it to two."
        )
    return LinearIndicators(values.size)


def _check_range(frame: ModelFrame, family: families.Family) -> None:
    y = frame.outcome.endog
    name = frame.outcome.name
    kind = type(family).__name__
    if isinstance(family, families.Gaussian):
        return
    if isinstance(family, families.Binomial):
        remedy = f"Recode it to 0 and 1, or write C({name}) to make its last level the event."
        frame.table.refuse((y < 0) | (y > 1), name, "outside 0 to 1", remedy, y)
    elif isinstance(family, families.Gamma | families.InverseGaussian):
        frame.table.refuse(y <= 0, name, "not positive", f"{kind} needs positive values.", y)
    else:
        frame.table.refuse(y < 0, name, "negative", f"{kind} takes no negative values.", y)
    if not y.any() or (isinstance(family, families.Binomial) and (y == 1).all()):
        raise SurveyError(f"The outcome {name!r} is {y[0]:g} in every row used. Check the subset.")
