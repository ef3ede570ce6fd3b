"""How a model is built from a formula or from arrays, and stored as that call."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.data import ModelData

from surveymodels.data.columns.numbers import kind_of
from surveymodels.data.formula import syntax
from surveymodels.data.namespace import Formula, capture
from surveymodels.design.base import Design, sample_of
from surveymodels.design.survey import SurveyDesign
from surveymodels.errors import SurveyError, outside_frame
from surveymodels.errors.hints import DATA_MEMBERS, MODEL_MEMBERS, missing_attribute
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import check_keywords, public_methods
from surveymodels.estimation.population.population import PopulationLike, as_population
from surveymodels.linalg.matrices import Matrix, dense
from surveymodels.models.base.frame import ModelFrame, ModelInput, read_frame
from surveymodels.persistence.freezing import frozen
from surveymodels.persistence.portable import Attributes
from surveymodels.persistence.storage import Recipe, Stored
from surveymodels.typing import Column, Frame, Label

_DESIGN_KEYWORDS = list(inspect.signature(SurveyDesign.__init__).parameters)[2:]
_CACHES = ("_frame", "_recipe", "_specification", "_package_attributes", "exog")


class ModelArrays(ModelData):
    """statsmodels' ``model.data``, without the formula's parts that its own tests would read."""

    def __getattr__(self, name: str) -> NoReturn:
        raise missing_attribute(self, name, DATA_MEMBERS)


@public_methods
class FormulaModel(Stored):
    """Reads a model's data. A subclass says what else it reads in ``_read``."""

    _formula_options: ClassVar[tuple[str, ...]] = ()  # keywords whose values are formulas
    _formula_source: ClassVar[Callable[..., ModelInput]] = ModelInput.of_formula
    _array_source: ClassVar[Callable[..., ModelInput]] = ModelInput.of_arrays
    _area_results_class: ClassVar[type | None] = None  # for a model that takes (1 | area)
    _options: Mapping[str, Any] = {}  # the keywords that _read needs
    _frame: ModelFrame
    data: ModelData
    _package_attributes: dict[str, object]

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = _recording(cls.__init__, is_built_in(cls))  # type: ignore[method-assign]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Design | Frame,
        subset: Column | None = None,
        *,
        population: PopulationLike | None = None,
        weighted: bool = True,
        **keywords: Any,
    ) -> Self:
        """Build the model from an R-like formula.

        Parameters
        ----------
        formula : str
            In patsy's language. A column name may also stand in backticks. In SurveyGLM,
            SurveyMNLogit and SurveyOrdered, ``+ (1 | area)`` adds a normal effect for each area.
        data : design or DataFrame
            With a DataFrame, the keywords of :class:`SurveyDesign` describe the design.
        subset : str, boolean array or index labels, optional
            The rows to fit on, taken with ``design.subset`` so that all PSUs stay in the variance.
        population : Population or DataFrame, optional
        weighted : bool
        **keywords
            The model's own arguments, and those of the design. Rows with a missing value leave
            the fit with a warning; ``missing="drop"`` spares the warning, and ``"raise"`` refuses.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().stratified
        >>> sv.SurveyGLM.from_formula("api00 ~ meals", schools, weights="pw").exog_names
        ['Intercept', 'meals']
        """
        own = _constructor_keywords(cls)
        known = [*sorted(own), *_DESIGN_KEYWORDS, "missing"]
        check_keywords(f"{cls.__name__}.from_formula", "from_formula", keywords, known)
        design = _described(data, {k: keywords.pop(k) for k in _DESIGN_KEYWORDS if k in keywords})
        if subset is not None and "subset" in own:
            keywords["subset"] = subset
        elif subset is not None:
            design = design.subset(_condition(subset, sample_of(design).table.frame.index))
        columns = sample_of(design).table.frame.columns
        formula = capture(formula, columns)
        keywords = cls._captured(keywords, columns)
        if population is not None:
            keywords["population"] = as_population(population)
        if not weighted:
            keywords["weighted"] = False
        recipe = Recipe(cls, "from_formula", formula, design, **keywords)
        fixed, area = syntax.split_area_effect(formula, list(columns))
        if area is not None and cls._area_results_class is None:
            raise SurveyError(
                f"{cls.__name__} takes no area effect. Use SurveyGLM, SurveyMNLogit or "
                "SurveyOrdered, or make the area a fixed term."
            )
        source = cls._formula_source(Formula(fixed, formula.namespace), design)
        source = replace(source, area=area, formula=formula)
        if "missing" in keywords and "missing" not in own:
            check_choice("missing", keywords["missing"], ("drop", "raise", "none"))
            source = replace(source, missing=keywords.pop("missing"))
        return cls._on_frame(cls._read(source, keywords), recipe, keywords)

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of ``exog``."""
        # MICE labels its pooled parameters with these, and has no other place to read names from.
        is_mice = outside_frame()[0].f_globals.get("__name__") == "statsmodels.imputation.mice"
        return self.data.param_names if is_mice else self.data.xnames

    def __getattr__(self, name: str) -> NoReturn:
        raise missing_attribute(self, name, MODEL_MEMBERS)

    @classmethod
    def _on_frame(cls, frame: ModelFrame, recipe: Recipe, keywords: Mapping[str, object]) -> Self:
        """Run the constructor, which may be a user's, on data that have been read."""
        model = cls.__new__(cls)
        model._frame = frame
        model._recipe = recipe
        construct: Callable[..., None] = type(model).__init__
        exog = frame.exog if is_built_in(cls) else dense(frame.exog)
        construct(model, frame.outcome.endog, exog, design=frame.design, **keywords)
        return model

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, Any]) -> ModelFrame:
        formulas = list((options.get("formulas") or {}).values())
        return read_frame(source, formulas=formulas, side_by_side=True)

    def _frame_of(self, endog: Column, exog: ArrayLike | None, design: Design | None) -> ModelFrame:
        """Return the frame that a formula gave, or read one from the arrays."""
        if "_frame" not in vars(self):
            source = self._array_source(endog, exog, design)
            self._options = self._captured(self._options, source.table.frame.columns)
            self._frame = self._read(source, self._options)
        elif not (_is_same(exog, self._frame.exog) and _is_same(endog, self._frame.outcome.endog)):
            raise SurveyError("A subclass must pass endog and exog on as the formula gave them.")
        return self._frame

    @classmethod
    def _captured(cls, options: Mapping[str, Any], columns: pd.Index) -> dict[str, Any]:
        def captured(value: str | Mapping[Label, str] | None) -> object:
            if isinstance(value, Mapping):
                return {key: capture(formula, columns) for key, formula in value.items()}
            return None if value is None else capture(value, columns)

        return {k: captured(v) if k in cls._formula_options else v for k, v in options.items()}

    def _user_attributes(self) -> dict[str, object]:
        """Return what a user's class or script has set, which the stored call may not rebuild."""
        found: dict[str, object] = {}
        for cls in reversed(type(self).__mro__):
            if issubclass(cls, FormulaModel) and not is_built_in(cls):
                members = vars(cls).items()
                found |= {k: v for k, v in members if k[:2] != "__" and _is_plain_value(v)}
        ours = self._package_attributes
        for name, value in vars(self).items():
            is_changed = name not in ours or (name[0] != "_" and value is not ours[name])
            if is_changed and name not in _CACHES:
                found[name] = value
        return found

    def _frozen(self) -> Self:
        """Return the model as it is now, out of reach of later changes."""
        attributes = self._user_attributes()
        if is_built_in(type(self)) and not attributes:
            return self
        return copy.copy(self)._restore_attributes(frozen(attributes))

    def _restore_attributes(self, attributes: Mapping[str, object]) -> Self:
        vars(self).update(attributes)
        self.__dict__.pop("_specification", None)
        return self

    def _stored_as(self) -> Recipe:
        attributes = self._user_attributes()
        if not attributes:
            return self._recipe
        return Recipe(self._recipe, "_restore_attributes", Attributes(attributes))


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("surveymodels.")


def _is_plain_value(value: object) -> bool:
    return not hasattr(value, "__get__") and not callable(value)


def _recording(init: Callable[..., None], is_ours: bool) -> Callable[..., None]:
    """Make a constructor keep its call as the recipe, and note which attributes are ours."""

    @functools.wraps(init)
    def construct(model: FormulaModel, /, *args: object, **kwargs: object) -> None:
        is_outermost = "_package_attributes" not in vars(model)
        ours = vars(model).setdefault("_package_attributes", {})
        before = set(vars(model))
        init(model, *args, **kwargs)
        if is_ours:
            ours |= {k: v for k, v in vars(model).items() if k not in before or k in ours}
        if is_outermost and "_recipe" not in vars(model):
            formulas = {k: model._options[k] for k in model._formula_options if k in kwargs}
            model._recipe = Recipe(type(model), "", *args, **kwargs | formulas)

    return construct


def _constructor_keywords(cls: type) -> set[str]:
    inits = [vars(base)["__init__"] for base in cls.__mro__ if "__init__" in vars(base)]
    found = [p for init in inits for p in inspect.signature(init).parameters.values()]
    named = {p.name for p in found if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)}
    return named - {"endog", "exog", "design"}


def _described(data: Design | Frame, keywords: Mapping[str, Any]) -> Design:
    if not isinstance(data, Design):
        return SurveyDesign(data, **keywords)
    if keywords:
        raise SurveyError(f"data is a design already, so leave out {', '.join(keywords)}.")
    return data


def _condition(subset: Column, index: pd.Index) -> Column:
    """Read statsmodels' ``subset``, which may list the labels of the rows."""
    if isinstance(subset, str) or kind_of(pd.Series(subset)) == "boolean":
        return subset
    labels = pd.Index(subset)
    if labels.has_duplicates or not labels.isin(index).all():
        raise SurveyError(
            "subset must be a condition, true or false for each row, or distinct labels of the "
            f"data's index; it has {listing(labels[labels.duplicated() | ~labels.isin(index)])}."
        )
    return index.isin(labels)


def _is_same(given: Column, built: Matrix) -> bool:
    if given is built:
        return True
    array = np.asarray(given)
    built = dense(built)
    if array.shape != built.shape:
        return False
    return np.may_share_memory(array, built) or np.array_equal(array, built, equal_nan=True)
