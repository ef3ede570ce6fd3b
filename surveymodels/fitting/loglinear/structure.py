"""The table of a log-linear model, its terms, and their coding.

As in Thibaudeau, Slud and Gottschalck (2017), a cell is a pair (f, e). The *post-stratum* f is a
combination of the levels of the post-stratifiers, and the *class* e one of those of the targets.
Cells are numbered with e varying fastest, so (cells,) reshapes to (post-strata, classes).
"""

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

Axes = tuple[int, ...]  # a term or a margin, as the rising numbers of its variables

_MOST_CELL_TERMS = MAX_MATRIX_ENTRIES // 4  # each is a sparse entry, with its index and copies
_SIZE_REMEDY = "Merge levels or leave out a variable."


class TableStructure:
    """A table whose first ``n_given`` axes are the post-stratifiers, and its hierarchical terms.

    Only the terms that involve a target are kept, since the others cancel in ``P(e | f)``.
    Working parameters are indicators of all but each variable's last level, which is sparse.
    Public parameters are effect-coded.

    See "Log-linear conditional probabilities", docs/formulas.md.
    """

    def __init__(
        self, levels: Sequence[pd.Index], given: int, terms: Iterable[Sequence[Label]]
    ) -> None:
        self.levels = list(levels)
        self.n_given = given
        self.names = [variable.name for variable in levels]
        self.shape = tuple(len(variable) for variable in levels)
        self.n_poststrata = math.prod(self.shape[:given])
        self.n_classes = math.prod(self.shape[given:])
        self.size = self.n_poststrata * self.n_classes
        dimensions = " x ".join(
            f"{name} ({count:,})" for name, count in zip(self.names, self.shape, strict=True)
        )
        check_size(f"The cells of {dimensions}", float(self.size), MAX_TABLE_CELLS, _SIZE_REMEDY)

        self.terms = self._hierarchical_terms(terms)
        widths = [math.prod(self.shape[axis] - 1 for axis in term) for term in self.terms]
        check_size("The number of parameters", sum(widths), MAX_PARAMETERS, _SIZE_REMEDY)
        check_size("Cells times terms", self.size * len(widths), _MOST_CELL_TERMS, _SIZE_REMEDY)

        bounds = itertools.pairwise(np.cumsum([0, *widths]))
        self.columns = {
            term: np.arange(start, stop)
            for term, (start, stop) in zip(self.terms, bounds, strict=True)
        }

    def _hierarchical_terms(self, terms: Iterable[Sequence[Label]]) -> list[Axes]:
        """Return the stated terms and their sub-terms that involve a target, lowest order first."""
        stated = [tuple(sorted({self.names.index(name) for name in term})) for term in terms]
        for term in stated:  # before listing their sub-terms, which may be very many
            width = math.prod(self.shape[axis] - 1.0 for axis in term if axis >= self.n_given)
            subterms = 2.0 ** len(term)
            check_size(
                "The number of parameters", max(width, subterms), MAX_PARAMETERS, _SIZE_REMEDY
            )
        implied = dict.fromkeys(subterm for term in stated for subterm in _subterms(term))
        with_target = [term for term in implied if term and term[-1] >= self.n_given]
        return sorted(with_target, key=len)

    @property
    def margins(self) -> list[Axes]:
        """The margins that a fit reproduces: the post-strata, then the highest-order terms."""
        highest = [
            term for term in self.terms if not any(set(term) < set(other) for other in self.terms)
        ]
        return [tuple(range(self.n_given)), *highest]

    def index(self, axes: slice = slice(None)) -> pd.Index:
        """Return the labels of the cells of some adjacent axes, with the last varying fastest."""
        levels = self.levels[axes]
        if len(levels) == 1:
            return levels[0]
        codes = np.indices([len(variable) for variable in levels]).reshape(len(levels), -1)
        return pd.MultiIndex(levels, codes, names=self.names[axes], verify_integrity=False)

    def margin(self, table: np.ndarray, axes: Axes) -> np.ndarray:
        """Total a table over the other axes, keeping its number of dimensions."""
        for axis in range(len(self.shape)):
            if axis not in axes:
                table = table.sum(axis=axis, keepdims=True)
        return table

    @functools.cached_property
    def matrix(self) -> Matrix:
        """The sparse model matrix, (cells, working parameters)."""
        level_on_axis = np.indices(self.shape, sparse=True)
        by_term = []
        for term, columns in self.columns.items():
            column = np.zeros((), dtype=np.intp)
            has_column = np.ones((), dtype=bool)  # false if any variable is at its last level
            for axis in term:
                coded_levels = self.shape[axis] - 1
                column = column * coded_levels + level_on_axis[axis]
                has_column = has_column & (level_on_axis[axis] < coded_levels)
            codes = np.broadcast_to(np.where(has_column, column, -1), self.shape).ravel()
            by_term.append(indicator(codes, len(columns)))
        return sparse.csr_array(sparse.hstack(by_term, format="csr"))

    def to_effects(self) -> np.ndarray:
        """Return the (public, working parameters) that splits indicators into zero-sum effects.

        An indicator of a term is a product over its variables, and each factor is its mean plus
        its deviation from that. A sub-term's effect takes the deviations of its own variables
        and the means of the rest.
        """
        size = sum(map(len, self.columns.values()))
        matrix = np.zeros((size, size))
        for term, columns in self.columns.items():
            for subterm in _subterms(term):
                if subterm not in self.columns:
                    continue
                factors: list[np.ndarray] = []
                for axis in term:
                    count = self.shape[axis]
                    if axis in subterm:
                        factors.append(np.eye(count - 1) - 1 / count)
                    else:
                        factors.append(np.full((1, count - 1), 1 / count))
                matrix[np.ix_(self.columns[subterm], columns)] = functools.reduce(np.kron, factors)
        return matrix

    def cells_matching(
        self, cells: Mapping[Label, object] | Iterable[Mapping[Label, object]]
    ) -> np.ndarray:
        """Mark the cells that a list of ``{variable: level}``, or the rows of a frame, name."""
        if isinstance(cells, pd.DataFrame):
            cells = cells.to_dict("records")
        patterns = [cells] if isinstance(cells, Mapping) else cells

        is_named = np.zeros(self.shape, dtype=bool)
        for pattern in patterns:
            if not isinstance(pattern, Mapping):
                raise TypeError("structural_zeros must be a list of {variable: level} dicts.")
            selection: list[slice | int] = [slice(None)] * len(self.shape)
            for name, level in pattern.items():
                if name not in self.names:
                    raise SurveyError(f"The table has no {name!r}. {nearest(name, self.names)}")
                axis = self.names.index(name)
                selection[axis] = position_of(level, self.levels[axis], f"In {name!r}, the level")
            is_named[tuple(selection)] = True
        return is_named.ravel()


def _subterms(term: Axes) -> Iterable[Axes]:
    """Yield every subset of a term's variables, from the empty one to the term itself."""
    for order in range(len(term) + 1):
        yield from itertools.combinations(term, order)
