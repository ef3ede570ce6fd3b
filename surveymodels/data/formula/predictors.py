"""Model matrices. patsy chooses the coding; the columns are assembled here, block by block."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import patsy
from scipy import sparse

from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.factors import Factor
from surveymodels.data.formula.syntax import Term
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, MAX_PARAMETERS, check_size
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import Matrix, Rows, TallMatrix, blocks, row_products
from surveymodels.typing import Label

Side = Sequence[Term] | dict[str, Term]  # of a formula, or with a name for each array column

TALL_ENTRIES = 2**21  # from here on, building blocks again costs no more than reading them
_MANY_LEVELS = 100
_FEWER = "Merge levels, or check that no numeric column was read as text."


@dataclass(frozen=True)
class ColumnBlock:
    """Adjacent columns: the product of some factors, each numeric or with a contrast matrix."""

    term: Term
    factors: tuple[str, ...]
    contrasts: tuple[Matrix | None, ...]  # sparse for a factor with many levels
    columns: slice


class LazyModelMatrix(TallMatrix):
    """The evaluated factors of one frame; indexing it builds rows of the model matrix."""

    def __init__(
        self, pieces: Sequence[ColumnBlock], values: dict[str, np.ndarray], shape: tuple[int, int]
    ) -> None:
        self._pieces = pieces
        self._values = values
        self.shape = shape

    def __getitem__(self, rows: Rows) -> np.ndarray:
        length = len(range(self.shape[0])[rows]) if isinstance(rows, slice) else len(rows)
        out = np.empty((self.shape[1], length))  # columns are contiguous, as in the frame
        for piece in self._pieces:
            if len(piece.factors) == 1:
                self._columns(piece.factors[0], piece.contrasts[0], rows, out[piece.columns])
                continue
            product = np.ones((1, length))
            for code, contrast in zip(piece.factors, piece.contrasts, strict=True):
                # The leftmost factor varies fastest, as in patsy's column names.
                product = self._columns(code, contrast, rows)[:, None] * product
                product = product.reshape(product.shape[0] * product.shape[1], length)
            out[piece.columns] = product
        return out.T

    def _columns(
        self, code: str, contrast: Matrix | None, rows: Rows, out: np.ndarray | None = None
    ) -> np.ndarray:
        values = self._values[code][rows]
        if isinstance(contrast, np.ndarray):
            return contrast.T.take(values, axis=1, out=out, mode="clip")
        found = values.T if contrast is None else contrast[values].toarray().T
        if out is not None:
            out[:] = found
        return found

    def column(self, at: int) -> np.ndarray:
        (piece,) = (p for p in self._pieces if p.columns.start <= at < p.columns.stop)
        length = self.shape[0]
        columns = slice(0, piece.columns.stop - piece.columns.start)
        alone = LazyModelMatrix(
            [replace(piece, columns=columns)], self._values, (length, columns.stop)
        )
        return np.concatenate([alone[rows][:, at - piece.columns.start] for rows in blocks(length)])

    def take(self, rows: np.ndarray) -> LazyModelMatrix:
        values = {code: found.take(rows, axis=0) for code, found in self._values.items()}
        return LazyModelMatrix(self._pieces, values, (len(rows), self.shape[1]))

    def reordered(self, window: slice, order: np.ndarray) -> LazyModelMatrix:
        # The copy brings a column into the cache in order, which is faster than by jumps.
        values = {c: found[window].copy().take(order, axis=0) for c, found in self._values.items()}
        return LazyModelMatrix(self._pieces, values, (len(order), self.shape[1]))

    def _check_size(self) -> None:
        entries = math.prod(self.shape)
        check_size("The entries of the model matrix", entries, MAX_MATRIX_ENTRIES, _FEWER)

    def matrix(self) -> np.ndarray:
        self._check_size()
        out = np.empty(self.shape)
        for rows in blocks(len(out)):
            out[rows] = self[rows]
        return out

    @property
    def is_wide(self) -> bool:
        """Whether most columns belong to factors with many levels, and so are mostly zero."""
        wide = [p.columns for p in self._pieces if any(map(sparse.issparse, p.contrasts))]
        return sum(columns.stop - columns.start for columns in wide) > 0.8 * self.shape[1]

    def compact(self) -> Matrix:
        """Return the matrix, sparse if it is wide."""
        if not self.is_wide:
            return self.matrix()
        pieces = []
        for piece in self._pieces:
            product = sparse.csr_array(np.ones((self.shape[0], 1)))
            for code, contrast in zip(piece.factors, piece.contrasts, strict=True):
                values = self._values[code]
                part = (
                    sparse.csr_array(values)
                    if contrast is None
                    else sparse.csr_array(contrast)[values]
                )
                product = row_products(part, product)
            pieces.append(product)
        return sparse.csr_array(sparse.hstack(pieces, "csr"))

    def for_fitting(self) -> Matrix | LazyModelMatrix:
        """Return the matrix, sparse if it is wide and unbuilt if it is tall."""
        if self.is_wide or math.prod(self.shape) < TALL_ENTRIES:
            return self.compact()
        self._check_size()
        return self

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        if self.is_wide:
            return weights @ self.compact()
        return np.sum([weights[rows] @ self[rows] for rows in blocks(len(weights))], axis=0)

    def patterns(self, *others: Labels) -> Labels | None:
        """Number the distinct rows, crossed with ``others``, if every factor is categorical."""
        if any(values.ndim > 1 for values in self._values.values()):
            return None
        codes = [*self._values.values(), *(other.codes for other in others)]
        codes = codes or [np.zeros(self.shape[0], dtype=np.intp)]
        return combine_codes(codes, [int(part.max(initial=0)) + 1 for part in codes])


class Predictors:
    """The right-hand sides of one or more formulas, as one matrix without repeated columns."""

    def __init__(self, factors: dict[str, Factor]) -> None:
        self.factors = factors
        self.pieces: list[ColumnBlock] = []
        self.names: list[str] = []
        self.terms: list[dict[str, np.ndarray]] = []  # for each formula, the columns of each term
        self._learned: dict[str, Labels | np.ndarray] = {}

    @classmethod
    def of_terms(
        cls, terms: Iterable[Term], table: Table, namespace: dict[str, object]
    ) -> Predictors:
        codes = dict.fromkeys(code for term in terms for code in term)
        return cls({code: Factor(code, table, namespace) for code in codes})

    @property
    def columns(self) -> list[Label]:
        """The data columns that are read."""
        return list(dict.fromkeys(c for factor in self.factors.values() for c in factor.columns))

    def variables(self, width: int) -> list[Label]:
        """Return the data columns behind the first ``width`` matrix columns."""
        used = {code for piece in self.pieces if piece.columns.start < width for code in piece.term}
        found = [
            name for code, factor in self.factors.items() if code in used for name in factor.columns
        ]
        return list(dict.fromkeys(found))

    def part(self, formula: int) -> np.ndarray:
        """Return the matrix columns of one formula."""
        return np.concatenate([np.empty(0, dtype=np.intp), *self.terms[formula].values()])

    def learn(
        self, table: Table, freq: np.ndarray | None, sides: Sequence[Side]
    ) -> LazyModelMatrix:
        """Fix levels, transforms and columns on the sample's complete rows, and encode them.

        A side that maps column names to terms, as arrays give, is taken as it is.
        """
        learned = {code: factor.learn(table, freq) for code, factor in self.factors.items()}
        self._learned = learned
        for side in sides:
            self.terms.append(self._take(side) if isinstance(side, dict) else self._code(side))
        self._learned = {}
        values = {c: v.codes if isinstance(v, Labels) else v for c, v in learned.items()}
        return LazyModelMatrix(self.pieces, values, (len(table), len(self.names)))

    def encode(self, table: Table) -> LazyModelMatrix:
        """Evaluate on another frame, in which nothing may be missing."""
        for name in self.columns:
            remedy = "Fill it in: leaving those rows out would make every total too small."
            table.refuse(table.missing(name), name, "missing", remedy)
        values = {code: factor.evaluate(table) for code, factor in self.factors.items()}
        return LazyModelMatrix(self.pieces, values, (len(table), len(self.names)))

    def _take(self, side: dict[str, Term]) -> dict[str, np.ndarray]:
        return {name: self._add(t, t, (None,) * len(t), [name]) for name, t in side.items()}

    def _code(self, side: Sequence[Term]) -> dict[str, np.ndarray]:
        widths = {code: self._width(code) for term in side for code in term}
        least = sum(math.prod(widths[code] for code in term) for term in side)
        widest = listing(sorted(widths, key=lambda code: -widths[code])[:1])
        check_size(f"With {widest}, the number of columns", least, MAX_PARAMETERS, _FEWER)
        stand_ins = {code: self._stand_in(code) for code in widths}
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in side]
        try:
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([stand_ins]), 0)
        except patsy.PatsyError as error:
            raise SurveyError(f"The terms {listing(widths)} cannot be coded: {error}") from None
        found = {}
        names = iter(info.column_names)
        for term, subterms in info.term_codings.items():
            columns = [np.empty(0, dtype=np.intp)]
            for subterm in subterms:
                codings = [subterm.contrast_matrices.get(factor) for factor in subterm.factors]
                added = self._add(
                    tuple(factor.name() for factor in term.factors),
                    tuple(factor.name() for factor in subterm.factors),
                    tuple(
                        None if coding is None else _compact(coding.matrix) for coding in codings
                    ),
                    [next(names) for _ in range(subterm.num_columns)],
                )
                columns.append(added)
            found[term.name()] = np.concatenate(columns)
        return found

    def _width(self, code: str) -> int:
        values = self._learned[code]
        if not isinstance(values, Labels):
            return int(values.shape[1])
        if values.size < 2:
            raise SurveyError(
                f"The term {code!r} has the single level {listing(values.levels)} in the rows "
                "used, so its effect cannot be estimated. Take it out of the formula."
            )
        return values.size - 1

    def _stand_in(self, code: str) -> object:
        """Return one row that shows patsy the factor's type, sparing it a pass over the data."""
        values = self._learned[code]
        if not isinstance(values, Labels):
            return np.zeros((1, values.shape[1]))
        levels = values.levels.tolist()
        return patsy.builtins.C(levels[:1], self.factors[code].contrast, levels)

    def _add(
        self, term: Term, factors: Term, contrasts: tuple[Matrix | None, ...], names: list[str]
    ) -> np.ndarray:
        for piece in self.pieces:
            if self.names[piece.columns] == names:
                return np.arange(piece.columns.start, piece.columns.stop)
        start = len(self.names)
        self.names += names
        self.pieces.append(ColumnBlock(term, factors, contrasts, slice(start, len(self.names))))
        return np.arange(start, len(self.names))


def _compact(contrast: np.ndarray) -> Matrix:
    is_wide = len(contrast) > _MANY_LEVELS and np.count_nonzero(contrast) <= 2 * len(contrast)
    return sparse.csr_array(contrast) if is_wide else np.asfortranarray(contrast, dtype=float)


def learn_matrix(
    terms: Sequence[Term],
    namespace: dict[str, object],
    table: Table,
    rows: np.ndarray,
    freq: np.ndarray | None,
    remedy: str = "Fill it in.",
) -> tuple[Predictors, LazyModelMatrix]:
    """Learn one formula on rows in which none of its columns may be missing."""
    predictors = Predictors.of_terms(terms, table, namespace)
    part = table.select(predictors.columns, rows)
    for name in predictors.columns:
        part.refuse(part.missing(name), name, "missing", remedy)
    return predictors, predictors.learn(part, None if freq is None else freq[rows], [terms])
