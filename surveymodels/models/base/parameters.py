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
from surveymodels.models.base.frame import ModelFrame

INTERCEPT = "Intercept"


class ClassTable(NamedTuple):
    """The layout of parameters that are shown with a column for each class."""

    terms: pd.Index
    classes: pd.Index
    places: np.ndarray  # classes by terms: each one's position among the parameters, or -1


@dataclass(frozen=True)
class Parameters:
    """``index`` is flat: of terms, or of (class, term) when ``params`` is shown as a table."""

    index: pd.Index
    terms: Mapping[str, np.ndarray]
    table: ClassTable | None = None
    extra: tuple[str, ...] = ()  # terms that belong to no covariate, such as a dispersion

    def __post_init__(self) -> None:
        remedy = "Use fewer terms or classes."
        check_size("The number of parameters", len(self.index), MAX_PARAMETERS, remedy)

    @classmethod
    def of_columns(cls, frame: ModelFrame, extra: Sequence[str] = ()) -> Parameters:
        """One parameter a column, then the extra ones."""
        terms = frame_terms(frame, np.arange(frame.width)[None])
        terms |= {name: np.array([frame.width + at]) for at, name in enumerate(extra)}
        return cls(pd.Index([*frame.names, *extra]), terms, extra=tuple(extra))

    @classmethod
    def by_class(cls, frame: ModelFrame, classes: pd.Index, places: np.ndarray) -> Parameters:
        """``places`` has a row for each class and a column for each term column; -1 is absent."""
        row, column = np.nonzero(places >= 0)
        names = pd.Index(frame.names)
        index = pd.MultiIndex.from_arrays([classes[row], names[column]], names=[classes.name, None])
        return cls(index, frame_terms(frame, places), ClassTable(names, classes, places))

    @property
    def names(self) -> list[str]:
        """One string a parameter, for hypotheses and messages."""
        return flat_names(self.index)

    def renamed(self, names: Sequence[str]) -> pd.Index:
        """Return the index with a new name for each parameter, or for each row of the table."""
        table = self.table
        if table is not None and len(names) == len(table.terms):
            return self.index.map(lambda key: (key[0], names[table.terms.get_loc(key[1])]))
        if len(names) != len(self.index):
            raise SurveyError(f"xname has {len(names)} names for {len(self.index)} parameters.")
        return pd.Index(names)

    def shaped(self, values: np.ndarray, absent: float = np.nan) -> pd.Series | pd.DataFrame:
        if self.table is None:
            return pd.Series(values, self.index.copy(), copy=True)  # maketables renames the index
        terms, classes, places = self.table
        return pd.DataFrame(np.append(values, absent)[places].T, terms, classes)

    def flat(self, params: ArrayLike) -> np.ndarray:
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
    return [f"{name[0]}:{name[1]}" if isinstance(name, tuple) else str(name) for name in index]


def frame_terms(frame: ModelFrame, places: np.ndarray) -> dict[str, np.ndarray]:
    """Return the parameters of each term, over all classes."""
    columns: dict[str, list[int]] = {}
    constant = [p.columns.start for p in frame.predictors.blocks if not p.factors]
    for terms in frame.predictors.terms:
        for name, found in terms.items():
            key = INTERCEPT if found.size == 1 and found[0] in constant else name
            columns.setdefault(key, []).extend(found[found < frame.width])
    chosen = {name: np.unique(places[:, found]) for name, found in columns.items() if found}
    return {name: at[at >= 0] for name, at in chosen.items() if (at >= 0).any()}
