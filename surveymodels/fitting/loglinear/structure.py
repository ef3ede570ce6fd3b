"""The table of a log-linear model, its terms, and their coding."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import position_of
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import (
    MAX_MATRIX_ENTRIES,
    MAX_PARAMETERS,
    MAX_TABLE_CELLS,
    check_size,
)
from surveymodels.errors.messages import nearest
from surveymodels.linalg.matrices import Matrix, indicator
from surveymodels.typing import Label

Axes = tuple[int, ...]


class Structure:
    """A table whose leading axes are the post-stratifiers, and the terms that involve a target.

    Working parameters are indicators of all but each variable's last level, which is sparse.
    Public parameters are effect-coded.
    """

    def __init__(
        self, levels: Sequence[pd.Index], given: int, terms: Iterable[Sequence[Label]]
    ) -> None:
        self.levels = list(levels)
        self.given = given
        self.names = [found.name for found in levels]
        self.shape = tuple(len(found) for found in levels)
        self.strata = math.prod(self.shape[:given])
        self.classes = math.prod(self.shape[given:])
        self.size = self.strata * self.classes
        sizes = " x ".join(
            f"{name} ({count:,})" for name, count in zip(self.names, self.shape, strict=True)
        )
        remedy = "Merge levels or leave out a variable."
        check_size(f"The cells of {sizes}", float(self.size), MAX_TABLE_CELLS, remedy)
        stated = [tuple(sorted({self.names.index(name) for name in term})) for term in terms]
        for term in stated:  # before listing their subsets, which may be very many
            count = math.prod(self.shape[axis] - 1.0 for axis in term if axis >= given)
            check_size(
                "The number of parameters", max(count, 2.0 ** len(term)), MAX_PARAMETERS, remedy
            )
        implied = dict.fromkeys(part for term in stated for part in _subsets(term))
        self.terms = sorted((term for term in implied if term and term[-1] >= given), key=len)
        widths = [math.prod(self.shape[axis] - 1 for axis in term) for term in self.terms]
        check_size("The number of parameters", sum(widths), MAX_PARAMETERS, remedy)
        check_size("Cells times terms", self.size * len(widths), MAX_MATRIX_ENTRIES // 4, remedy)
        ends = np.cumsum([0, *widths])
        self.columns = {term: np.arange(*ends[i : i + 2]) for i, term in enumerate(self.terms)}

    @property
    def margins(self) -> list[Axes]:
        """The margins that a fit reproduces: the largest terms, and the post-strata."""
        largest = [t for t in self.terms if not any(set(t) < set(other) for other in self.terms)]
        return [tuple(range(self.given)), *largest]

    def index(self, axes: slice = slice(None)) -> pd.Index:
        levels = self.levels[axes]
        if len(levels) == 1:
            return levels[0]
        codes = np.indices([len(found) for found in levels]).reshape(len(levels), -1)
        return pd.MultiIndex(levels, codes, names=self.names[axes], verify_integrity=False)

    def margin(self, table: np.ndarray, axes: Axes) -> np.ndarray:
        """Total a table over the other axes, keeping its number of dimensions."""
        for axis in range(len(self.shape)):
            if axis not in axes:
                table = table.sum(axis=axis, keepdims=True)
        return table

    @functools.cached_property
    def matrix(self) -> Matrix:
        """Cells by working parameters."""
        grid = np.indices(self.shape, sparse=True)
        parts = []
        for term, columns in self.columns.items():
            code = np.zeros((), dtype=np.intp)
            inside = np.ones((), dtype=bool)
            for axis in term:
                code = code * (self.shape[axis] - 1) + grid[axis]
                inside = inside & (grid[axis] < self.shape[axis] - 1)
            codes = np.broadcast_to(np.where(inside, code, -1), self.shape).ravel()
            parts.append(indicator(codes, len(columns)))
        return sparse.csr_array(sparse.hstack(parts, format="csr"))

    def to_effects(self) -> np.ndarray:
        """Return the matrix that splits each indicator into effects that sum to zero."""
        size = sum(map(len, self.columns.values()))
        matrix = np.zeros((size, size))
        for term, columns in self.columns.items():
            for part in _subsets(term):
                if part in self.columns:
                    pieces = [
                        np.eye(count - 1) - 1 / count
                        if axis in part
                        else np.full((1, count - 1), 1 / count)
                        for axis, count in ((axis, self.shape[axis]) for axis in term)
                    ]
                    matrix[np.ix_(self.columns[part], columns)] = functools.reduce(np.kron, pieces)
        return matrix

    def cells_matching(
        self, cells: Mapping[Label, object] | Iterable[Mapping[Label, object]]
    ) -> np.ndarray:
        """Mark the cells that a list of ``{variable: level}``, or the rows of a frame, name."""
        marked = np.zeros(self.shape, dtype=bool)
        cells = cells.to_dict("records") if isinstance(cells, pd.DataFrame) else cells
        for cell in [cells] if isinstance(cells, Mapping) else cells:
            if not isinstance(cell, Mapping):
                raise TypeError("structural_zeros must be a list of {variable: level} dicts.")
            where: list[slice | int] = [slice(None)] * len(self.shape)
            for name, level in cell.items():
                if name not in self.names:
                    raise SurveyError(f"The table has no {name!r}. {nearest(name, self.names)}")
                axis = self.names.index(name)
                where[axis] = position_of(level, self.levels[axis], f"In {name!r}, the level")
            marked[tuple(where)] = True
        return marked.ravel()


def _subsets(term: Axes) -> Iterable[Axes]:
    return (part for n in range(len(term) + 1) for part in itertools.combinations(term, n))
