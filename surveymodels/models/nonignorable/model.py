"""The model of an outcome and its nonignorable nonresponse."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, Unpack, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from surveymodels.data.formula import factor_syntax
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design
from surveymodels.display.page import count_figure
from surveymodels.errors import (
    DataWarning,
    IdentificationWarning,
    SizeLimitError,
    SurveyError,
    SurveyWarning,
    ignoring,
    warn,
)
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.population.population import Population
from surveymodels.models.base.attributes import sets_package_attributes
from surveymodels.models.base.fit_options import FitOptions
from surveymodels.models.base.likelihood import SurveyLikelihoodModel
from surveymodels.models.nonignorable import sensitivity
from surveymodels.models.nonignorable.bounds import TotalBounds
from surveymodels.models.nonignorable.class_bounds import bound_totals
from surveymodels.models.nonignorable.classes import ClassSpecification, specify_class_selection
from surveymodels.models.nonignorable.continuous import outcome_column, read_continuous
from surveymodels.models.nonignorable.normal import specify_normal
from surveymodels.models.nonignorable.profile import profile
from surveymodels.models.nonignorable.response import ResponseTerms
from surveymodels.models.nonignorable.results import NonignorableResults, Total, default_total
from surveymodels.models.nonignorable.sensitivity import Scores, Sensitivity
from surveymodels.models.nonignorable.specification import SelectionSpecification, SharedFields
from surveymodels.models.ordered import warn_if_alphabetical
from surveymodels.models.specification.frame import ModelFrame, Outcome, read_frame
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Frame, Label

OutcomeModel = Literal["multinomial", "ordered", "normal"]

_IF_CONTINUOUS = "For a continuous outcome or its logarithm, pass outcome='normal'."


@public_methods
class NonignorableResponseModel(SurveyLikelihoodModel):
    """An outcome, and a logistic model of response that may depend on it.

    A row whose outcome is missing is a nonrespondent. The outcome model needs a covariate that
    the response model leaves out. ``params`` is a Series: the outcome model's parameters, then
    those called "response:...".

    Parameters
    ----------
    endog, exog, design, population, weighted
        As in :class:`SurveyLikelihoodModel`.
    response : str
        A formula such as ``"~ C(y) + z"``, in the outcome and in columns of the design.
    outcome : {"multinomial", "ordered", "normal"}
        A multinomial logit, a cumulative logit, or a linear model with a normal error. A normal
        outcome is a column or its logarithm, and the response model must be linear in it.
    outcome_effects : dict or float, optional
        Known amounts added to the log-odds of response: by class, or for each unit of a normal
        outcome.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_norway().sample, weights="weight", freq="n")
    >>> model = sv.NonignorableResponseModel.from_formula(
    ...     "size ~ C(family)", design, response="~ size + urban"
    ... )
    >>> model.fit().params[-2:].round(2).to_dict()
    {'response:size': 0.36, 'response:urban': -0.35}
    """

    _results_class = NonignorableResults
    _formula_options = ("response",)
    _has_kernel = True
    _specification: SelectionSpecification

    @sets_package_attributes
    def __init__(
        self,
        endog: Column,
        exog: ArrayLike | None = None,
        *,
        response: str,
        design: Design | None = None,
        population: Population | Frame | None = None,
        weighted: bool = True,
        outcome: OutcomeModel = "multinomial",
        outcome_effects: Mapping[Label, float] | float | None = None,
    ) -> None:
        check_choice("outcome", outcome, get_args(OutcomeModel))
        self._options = {"response": response, "outcome": outcome}
        self._known_effects = _checked_effects(outcome_effects, outcome)
        super().__init__(endog, exog, design=design, population=population, weighted=weighted)
        self.outcome = outcome
        self.response = str(response)
        _check_nonrespondents(self._frame)
        if outcome == "ordered":
            warn_if_alphabetical(self._frame)
        self._specification = self._specify()

    def _specify(self) -> SelectionSpecification:
        """Build the joint likelihood for this kind of outcome."""
        frame = self._frame
        effects = self._known_effects
        n_nonrespondents = frame.sample.freq[frame.rows][np.isnan(frame.outcome.endog)].sum()
        facts = {
            "Outcome model": self.outcome,
            "Response": self.response,
            "Nonrespondents": count_figure(n_nonrespondents),
        }
        options = {"outcome": self.outcome, "effects": effects}
        shared = cast(SharedFields, {**self._identity(), "facts": facts, "options": options})

        response = ResponseTerms(self._options["response"], frame.table, _column_of(frame))
        if isinstance(effects, float):  # only a normal outcome has a single effect
            return specify_normal(response, effects, shared)
        return specify_class_selection(response, self.outcome == "ordered", effects, shared)

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, object]) -> ModelFrame:
        """Return the rows that have the covariates of both models, with or without an outcome."""
        outcome = options.get("outcome", "multinomial")
        if options.get("response") is None:
            term = "y" if outcome == "normal" else "C(y)"
            raise TypeError(f"Give the response model, such as response='~ {term} + z'.")
        response = cast(Formula, options["response"])
        check_choice("outcome", outcome, get_args(OutcomeModel))
        if outcome == "normal":
            column = outcome_column(source)
            covariates = ResponseTerms(response, source.table, column).covariates
            return read_continuous(source, column, covariates)
        return _read_classes(source.ordered() if outcome == "ordered" else source, response)

    def fit(
        self,
        start_params: ArrayLike | None = None,
        *,
        starts: int = 5,
        **options: Unpack[FitOptions],
    ) -> NonignorableResults:
        """Maximize by EM and then Newton's method, from several starts.

        A model that is not identified raises. Starts that disagree, weak identification and a
        maximum on the boundary each warn.

        Parameters
        ----------
        start_params, **options
            As in :meth:`SurveyEstimatingModel.fit`; ``maxiter`` is 200 by default.
        starts : int
            How many guesses at the outcome's effect on response to start from.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_norway().sample, freq="n")
        >>> build = sv.NonignorableResponseModel.from_formula
        >>> round(build("size ~ C(family)", design, response="~ size + urban").fit().llf, 2)
        -2000.39
        """
        if starts < 1:
            raise SurveyError(f"starts={starts} must be at least 1.")
        options.setdefault("maxiter", 200)
        return cast(NonignorableResults, self._fitted(start_params, options, starts=starts))

    def sensitivity(
        self, grid: ArrayLike, *, scores: Scores = None, total: Total | None = None
    ) -> Sensitivity:
        """Refit with the outcome's effect on response fixed at each value of a grid.

        The response model's own terms in the outcome are dropped, so this works where
        :meth:`fit` is refused.

        Parameters
        ----------
        grid : list of floats
            Changes in the log-odds of response for one unit of score, or of a normal outcome;
            0 is ignorable.
        scores : dict, optional
            Each class's score. The default is the class itself if numeric, else 0, 1, 2, ...
        total : callable, optional
            From a fit to ``Estimates``. The default is ``greg_total()`` if the model has a
            population, else ``imputed_total()``.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_norway().sample, weights="weight", freq="n")
        >>> build = sv.NonignorableResponseModel.from_formula
        >>> model = build("size ~ C(family)", design, response="~ size + C(family)")
        >>> model.sensitivity([-0.5, 0, 0.5]).summary_frame().shape
        (15, 5)
        """
        spec = self._specification
        total_of = total or default_total
        if not isinstance(spec, ClassSpecification):
            if scores is not None:
                raise SurveyError("A normal outcome is its own score. Leave scores= out.")
            return profile(self._fit_with, grid, total_of)

        classes = spec.ordered_classes
        if scores is None and self.outcome != "ordered":  # which has warned already
            in_order = replace(self._frame, outcome=Outcome(spec.classes.name, classes))
            warn_if_alphabetical(in_order, "Give scores=, or make")
        class_scores = sensitivity.class_scores(classes.levels, scores)

        def fit_at(effect: float) -> NonignorableResults:
            return self._fit_with((effect * class_scores).to_dict())

        analysis = replace(profile(fit_at, grid, total_of), scores=class_scores)
        if total is not None or classes.size > sensitivity.MOST_PANELS:
            return analysis
        return replace(analysis, bounds=_trusted_bounds(spec))

    def _fit_with(self, effects: Mapping[Label, float] | float) -> NonignorableResults:
        """Fit on the same rows, with known effects in place of the outcome's response terms."""
        response = self._specification.response.without_outcome()
        changed = {"response": response, "outcome_effects": effects}
        kept = {"population": self.population, "weighted": self.weighted, "outcome": self.outcome}
        recipe = self._recipe.with_keywords(changed)
        with ignoring(DataWarning):  # given when this model was built
            model = NonignorableResponseModel._on_frame(self._frame, recipe, changed | kept)
        return model.fit()

    @recorded
    def bounds(self, *, instruments: Label | Sequence[Label] = None) -> TotalBounds:
        """Bound each class total without fitting the model.

        The worst case assumes nothing: a class has none of the nonrespondents, or all. The
        instrument's bounds assume only that response does not depend on the instruments, given
        the class and the response model's covariates.

        Parameters
        ----------
        instruments : column name or list of them, optional
            The default is the outcome's covariates that the response model leaves out. An empty
            list gives the worst case alone.

        Returns
        -------
        TotalBounds

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_norway().sample, freq="n")
        >>> build = sv.NonignorableResponseModel.from_formula
        >>> model = build("size ~ C(family)", design, response="~ size + urban")
        >>> model.bounds(instruments=[]).summary_frame()["most"].tolist()
        [692.0, 854.0, 816.0, 888.0, 796.0]
        """
        spec = self._specification
        if not isinstance(spec, ClassSpecification):
            raise SurveyError(
                "A normal outcome has no largest value, so its total has no bounds. Use "
                "sensitivity(), or cut the outcome into classes and bound those."
            )
        bounds = bound_totals(spec, _checked_instruments(spec, instruments))
        if bounds.instrument is not None:
            self._frame.sample.warn_if_fpc_hides_response()
        for message in bounds.cautions:
            warn(message, IdentificationWarning)
        return TotalBounds(bounds)


def _trusted_bounds(spec: ClassSpecification) -> pd.DataFrame:
    """Return the table of the default bounds, without the instrument's if they draw a caution."""
    with ignoring(SurveyWarning):  # they were not asked for
        bounds = bound_totals(spec, spec.instruments)
        table = TotalBounds(bounds).summary_frame()
    n_worst_case_rows = len(bounds.classes)
    return table[:n_worst_case_rows] if bounds.cautions else table


def _checked_instruments(
    spec: ClassSpecification, instruments: Label | Sequence[Label]
) -> list[Label]:
    """Return the columns that the user names, each once, or else the model's instruments."""
    table = spec.frame.all_rows
    names = spec.instruments if instruments is None else table.column_list(instruments)
    for name in names:
        if not types.is_scalar(name) or name in (spec.classes.name, *spec.response.covariates):
            raise SurveyError(
                "instruments must name columns that are neither the outcome nor in the "
                f"response model, unlike {table.column(name).name!r}."
            )
        table.column(name)  # refuses a name that is no column
    return list(dict.fromkeys(names))


def _checked_effects(
    effects: Mapping[Label, float] | float | None, outcome: OutcomeModel
) -> dict[Label, float] | float:
    """Return a float for a normal outcome, and a dict for classes."""
    is_normal = outcome == "normal"
    if effects is None:
        return 0.0 if is_normal else {}
    if isinstance(effects, numbers.Real):
        if is_normal and np.isfinite(float(effects)):
            return float(effects)
    elif not is_normal:
        with contextlib.suppress(TypeError, ValueError):  # as for a list, or for text
            by_class = dict(cast(Mapping[Label, float], effects))
            if np.isfinite(list(by_class.values())).all():
                return by_class
    wanted = "one finite number" if is_normal else "a dict of finite numbers by class"
    raise SurveyError(f"With outcome={outcome!r}, outcome_effects is {wanted}, not {effects!r}.")


def _read_classes(source: ModelInput, response: Formula) -> ModelFrame:
    """Return the frame of a categorical outcome, which must be a column."""
    column = factor_syntax.whole_column(source.outcome, source.namespace)
    if column is None:
        raise SurveyError(
            f"The outcome must be a column, not {source.outcome!r}. Compute its classes first. "
            f"{_IF_CONTINUOUS}"
        )
    covariates = ResponseTerms(response, source.table, column).covariates
    frame = read_frame(source, other_columns=covariates, outcome_may_be_missing=True)
    try:
        frame.outcome.classes()
    except SizeLimitError as error:
        raise SizeLimitError(f"{error} {_IF_CONTINUOUS}") from None
    return frame


def _column_of(frame: ModelFrame) -> Label:
    """Return the column that is missing for nonrespondents."""
    if frame.formula is None:
        return frame.outcome.name
    return outcome_column(ModelInput.of_formula(frame.formula, frame.design))


def _check_nonrespondents(frame: ModelFrame) -> None:
    """Refuse a fit that has no nonrespondent, and say why it has none."""
    if np.isnan(frame.outcome.endog).any():
        return
    table = frame.all_rows
    column = _column_of(frame)
    is_nonrespondent = table.missing(column) & frame.sample.active
    if is_nonrespondent.any():
        covariates = dict.fromkeys([*frame.predictors.columns, *frame.other_columns])
        lacked = [name for name in covariates if table.missing(name)[is_nonrespondent].any()]
        raise SurveyError(
            f"Every nonrespondent lacks a covariate ({listing(lacked)}), so none is left in the "
            "fit. Both models can use only the outcome and what is known without a response."
        )
    raise SurveyError(
        f"{column!r} is never missing, so there are no nonrespondents. Keep their rows with a "
        "missing outcome, or fit SurveyMNLogit or SurveyGLM."
    )
