"""How a model's parameters are named, grouped into terms, and shown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_PARAMETERS, check_size
from surveymodels.errors.messages import listing
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.typing import Label

INTERCEPT = "Intercept"


class ClassTable(NamedTuple):
    """The layout of parameters that are shown with a column for each class."""

    terms: pd.Index
    classes: pd.Index
    places: np.ndarray  # classes by terms: each one's position among the parameters, or -1


@dataclass(frozen=True)
class Parameters:
    """The names and layout of a model's parameters, without their values."""

    index: pd.Index  # an entry for each parameter: its name, or (class, name) if there is a table
    terms: Mapping[str, np.ndarray]  # the positions of each term's parameters
    table: ClassTable | None = None  # if ``params`` is shown with a column for each class
    extra: tuple[str, ...] = ()  # terms that belong to no covariate, such as a dispersion
    fixed: tuple[str, ...] = ()  # the names of coefficients that are zero, as the reference class's

    def __post_init__(self) -> None:
        remedy = "Use fewer terms or classes."
        check_size("The number of parameters", len(self.index), MAX_PARAMETERS, remedy)

    @classmethod
    def of_columns(cls, frame: ModelFrame, extra: Sequence[str] = ()) -> Parameters:
        """Lay out a parameter for each covariate column, and then the ``extra`` ones."""
        terms = term_positions(frame, np.arange(frame.n_covariates)[None])
        for position, name in enumerate(extra, start=frame.n_covariates):
            terms[name] = np.array([position])
        return cls(pd.Index([*frame.exog_names, *extra]), terms, extra=tuple(extra))

    @classmethod
    def by_class(cls, frame: ModelFrame, classes: pd.Index, places: np.ndarray) -> Parameters:
        """Lay out a table of parameters; ``places`` is as in :class:`ClassTable`."""
        class_of, column_of = np.nonzero(places >= 0)
        names = pd.Index(frame.exog_names)
        index = pd.MultiIndex.from_arrays(
            [classes[class_of], names[column_of]], names=[classes.name, None]
        )
        estimated = set(flat_names(index))
        possible = (f"{label}:{name}" for label in frame.outcome.classes().levels for name in names)
        fixed = tuple(name for name in possible if name not in estimated)
        table = ClassTable(names, classes, places)
        return cls(index, term_positions(frame, places), table, fixed=fixed)

    @property
    def names(self) -> list[str]:
        """One string a parameter, for hypotheses and messages."""
        return flat_names(self.index)

    def renamed(self, names: Sequence[str]) -> pd.Index:
        """Return the index with a new name for each parameter, or for each row of the table."""
        table = self.table
        if table is not None and len(names) == len(table.terms):

            def rename(key: tuple[Label, str]) -> tuple[Label, str]:
                class_label, term = key
                return class_label, names[table.terms.get_loc(term)]

            return self.index.map(rename)
        if len(names) != len(self.index):
            raise SurveyError(f"xname has {len(names)} names for {len(self.index)} parameters.")
        return pd.Index(names)

    def labelled(self, values: np.ndarray, absent: float = np.nan) -> pd.Series | pd.DataFrame:
        """Label a value for each parameter as ``params`` is; gaps in a table hold ``absent``."""
        if self.table is None:
            return pd.Series(values, self.index.copy(), copy=True)  # maketables renames the index
        terms, classes, places = self.table
        padded = np.append(values, absent)  # a place of -1 picks the last
        return pd.DataFrame(padded[places].T, index=terms, columns=classes)

    def flat(self, params: ArrayLike) -> np.ndarray:
        """Return a user's parameters, flat or as a table, as a vector in the order of ``index``."""
        values = np.asarray(params, dtype=float)
        if self.table is not None and values.shape == self.table.places.T.shape:
            return values.T[self.table.places >= 0]
        if values.shape != (len(self.index),):
            raise SurveyError(
                f"Expected {len(self.index)} parameters ({listing(self.names)}), "
                f"not shape {values.shape}."
            )
        return values


def flat_names(index: pd.Index) -> list[str]:
    """Return one string for each parameter: its name, or "class:name"."""
    return [f"{name[0]}:{name[1]}" if isinstance(name, tuple) else str(name) for name in index]


def term_positions(frame: ModelFrame, places: np.ndarray) -> dict[str, np.ndarray]:
    """Return the positions of each term's parameters, over all classes.

    ``places``, (classes, covariate columns), has the position of each coefficient, or -1. A term
    that has no parameter, such as an offset, is left out.
    """
    positions_by_term = {}
    for name, columns in _term_columns(frame).items():
        positions = np.unique(places[:, columns])
        positions = positions[positions >= 0]
        if positions.size:
            positions_by_term[name] = positions
    return positions_by_term


def _term_columns(frame: ModelFrame) -> dict[str, list[int]]:
    """Return the covariate columns of each term, in any formula. A constant is ``INTERCEPT``."""
    constant = [block.columns.start for block in frame.predictors.blocks if not block.factors]
    columns_by_term: dict[str, list[int]] = {}
    for formula_terms in frame.predictors.terms:
        for name, columns in formula_terms.items():
            is_intercept = columns.size == 1 and columns[0] in constant
            term = INTERCEPT if is_intercept else name
            columns_by_term.setdefault(term, []).extend(columns[columns < frame.n_covariates])
    return columns_by_term
