"""How a model is built from a formula or from arrays, and stored as that call."""

from __future__ import annotations

import copy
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
from surveymodels.errors import SurveyError
from surveymodels.errors.hints import MODEL_MEMBERS, missing_attribute
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import check_keywords, public_methods
from surveymodels.estimation.population.population import PopulationLike, as_population
from surveymodels.linalg.matrices import Matrix, dense
from surveymodels.models.base.attributes import is_built_in, user_attributes
from surveymodels.models.compat import mice
from surveymodels.models.specification.frame import ModelFrame, read_frame
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.persistence.freezing import frozen
from surveymodels.persistence.portable import Attributes
from surveymodels.persistence.storage import Recipe, Stored
from surveymodels.typing import Column, Frame, Label

_DESIGN_KEYWORDS = [
    name
    for name in inspect.signature(SurveyDesign.__init__).parameters
    if name not in ("self", "data")
]


@public_methods
class FormulaModel(Stored):
    """Reads a model's data. A subclass says what else it reads in ``_read``."""

    _formula_options: ClassVar[tuple[str, ...]] = ()  # keywords whose values are formulas
    _formula_source: ClassVar[Callable[..., ModelInput]] = ModelInput.of_formula
    _array_source: ClassVar[Callable[..., ModelInput]] = ModelInput.of_arrays
    _takes_area_effect: ClassVar[bool] = False
    _options: Mapping[str, Any] = {}  # the keywords that _read needs
    _frame: ModelFrame
    _constructor_call: tuple[tuple[object, ...], dict[str, object]]
    data: ModelData

    def __new__(cls, /, *args: object, **kwargs: object) -> Self:
        # Only here is the call seen as it was made, whatever a subclass's __init__ passes on.
        model = super().__new__(cls)
        model._constructor_call = args, kwargs
        return model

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
        model_keywords = _constructor_keywords(cls)
        known = dict.fromkeys([*sorted(model_keywords), *_DESIGN_KEYWORDS, "missing", "subset"])
        check_keywords(f"{cls.__name__}.from_formula", "from_formula", keywords, known)
        declaration = {name: keywords.pop(name) for name in _DESIGN_KEYWORDS if name in keywords}
        design = _design_of(data, declaration)
        if subset is not None and "subset" in model_keywords:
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

        source = cls._formula_input(formula, design)
        if "missing" in keywords and "missing" not in model_keywords:
            check_choice("missing", keywords["missing"], ("drop", "raise", "none"))
            source = replace(source, missing=keywords.pop("missing"))
        return cls._on_frame(cls._read(source, keywords), recipe, keywords)

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of ``exog``."""
        return self.data.param_names if mice.is_caller() else self.data.xnames

    def __getattr__(self, name: str) -> NoReturn:
        raise missing_attribute(self, name, MODEL_MEMBERS)

    # Reading the data

    @classmethod
    def _formula_input(cls, formula: Formula, design: Design) -> ModelInput:
        """Parse a formula, with any ``(1 | area)`` set apart from its fixed terms."""
        columns = list(sample_of(design).table.frame.columns)
        fixed, area = syntax.split_area_effect(formula, columns)
        if area is not None and not cls._takes_area_effect:
            raise SurveyError(
                f"{cls.__name__} takes no area effect. Use SurveyGLM, SurveyMNLogit or "
                "SurveyOrdered, or make the area a fixed term."
            )
        source = cls._formula_source(Formula(fixed, formula.namespace), design)
        return replace(source, area=area, formula=formula)

    @classmethod
    def _read(cls, source: ModelInput, options: Mapping[str, Any]) -> ModelFrame:
        formulas = list((options.get("formulas") or {}).values())
        return read_frame(source, formulas=formulas, formulas_are_separate=True)

    @classmethod
    def _on_frame(cls, frame: ModelFrame, recipe: Recipe, keywords: Mapping[str, object]) -> Self:
        """Run the constructor, which may be a user's, on data that have been read."""
        model = cls.__new__(cls)
        model._frame = frame  # noqa: SLF001
        model._recipe = recipe  # noqa: SLF001
        construct: Callable[..., None] = cls.__init__
        exog = frame.exog if is_built_in(cls) else dense(frame.exog)
        construct(model, frame.outcome.endog, exog, design=frame.design, **keywords)
        return model

    def _frame_of(self, endog: Column, exog: ArrayLike | None, design: Design | None) -> ModelFrame:
        """Return the frame that a formula gave, or read one from the constructor's arrays."""
        args, kwargs = vars(self).pop("_constructor_call", ((), {}))
        if "_frame" in vars(self):
            frame = self._frame
            if not (_is_same(exog, frame.exog) and _is_same(endog, frame.outcome.endog)):
                raise SurveyError(
                    "A subclass must pass endog and exog on as the formula gave them."
                )
            return frame

        source = self._array_source(endog, exog, design)
        self._options = self._captured(self._options, source.table.frame.columns)
        self._frame = self._read(source, self._options)
        # A stored formula needs the values of the caller's names in it.
        formulas = kwargs.keys() & self._formula_options & self._options.keys()
        kwargs = kwargs | {name: self._options[name] for name in formulas}
        self._recipe = Recipe(type(self), "", *args, **kwargs)
        return self._frame

    @classmethod
    def _captured(cls, options: Mapping[str, Any], columns: pd.Index) -> dict[str, Any]:
        """Attach the caller's names to those options that are formulas, or dicts of them."""

        def captured(value: str | Mapping[Label, str] | None) -> object:
            if isinstance(value, Mapping):
                return {key: capture(formula, columns) for key, formula in value.items()}
            return None if value is None else capture(value, columns)

        return {
            name: captured(value) if name in cls._formula_options else value
            for name, value in options.items()
        }

    # Freezing and storing

    def _frozen(self) -> Self:
        """Return the model as it is now, out of reach of later changes."""
        attributes = user_attributes(self, FormulaModel)
        if is_built_in(type(self)) and not attributes:
            return self
        return copy.copy(self)._restore_attributes(frozen(attributes))  # noqa: SLF001

    def _restore_attributes(self, attributes: Mapping[str, object]) -> Self:
        vars(self).update(attributes)
        self._forget_specification()
        return self

    def _forget_specification(self) -> None:
        vars(self).pop("_specification", None)

    def _stored_as(self) -> Recipe:
        """Put a user's attributes in the recipe itself, since a stored fit may depend on them."""
        attributes = user_attributes(self, FormulaModel)
        if not attributes:
            return self._recipe
        return Recipe(self._recipe, "_restore_attributes", Attributes(attributes))


def _constructor_keywords(cls: type) -> set[str]:
    """Return the model's own arguments, and those that its constructor passes on to a base."""
    keywords = set()
    for base in cls.__mro__:
        if "__init__" in vars(base):
            parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
            for parameter in parameters:
                if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
                    keywords.add(parameter.name)
            if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
                break
    return keywords - {"endog", "exog", "design"}


def _design_of(data: Design | Frame, declaration: Mapping[str, Any]) -> Design:
    if not isinstance(data, Design):
        return SurveyDesign(data, **declaration)
    if declaration:
        raise SurveyError(f"data is a design already, so leave out {', '.join(declaration)}.")
    return data


def _condition(subset: Column, index: pd.Index) -> Column:
    """Read statsmodels' ``subset``, which may list the labels of the rows."""
    if isinstance(subset, str) or kind_of(pd.Series(subset)) == "boolean":
        return subset
    labels = pd.Index(subset)
    is_wrong = labels.duplicated() | ~labels.isin(index)
    if is_wrong.any():
        raise SurveyError(
            "subset must be a condition, true or false for each row, or distinct labels of the "
            f"data's index; it has {listing(labels[is_wrong])}."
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
