"""Model matrices. patsy chooses the coding; the columns are assembled here, block by block."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import patsy
from scipy import sparse

from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.factors import Factor, any_missing
from surveymodels.data.formula.row_probe import FactorValues
from surveymodels.data.formula.syntax import Term
from surveymodels.data.sample_rows import SampleRows
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, MAX_PARAMETERS, check_size
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import Matrix, Rows, TallMatrix, blocks
from surveymodels.linalg.products import row_products
from surveymodels.persistence.plain import Plain, matrix_from, plain_matrix
from surveymodels.typing import Label

Side = Sequence[Term] | dict[str, Term]  # of a formula, or with a name for each array column

TALL_ENTRIES = 2**21  # from here on, building blocks again costs no more than reading them
_MANY_LEVELS = 100  # a factor with more has columns so nearly all zero that they stay sparse
_SPARSE_ENTRIES_PER_LEVEL = 2  # at most, as in treatment and sum coding but not in polynomial
_WIDE_SHARE = 0.8  # of its columns that must be sparse for the whole matrix to be so
_FEWER_COLUMNS = "Merge levels, or check that no numeric column was read as text."


@dataclass(frozen=True)
class ColumnBlock:
    """Adjacent columns: the product of some factors, each numeric or with a contrast matrix.

    patsy may code one term as several blocks, each of some of its factors.
    """

    term: Term
    factors: tuple[str, ...]
    contrasts: tuple[Matrix | None, ...]  # levels by columns; sparse for a factor with many levels
    columns: slice

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start

    def plain(self) -> Plain:
        contrasts = [
            None if contrast is None else plain_matrix(sparse.csr_array(contrast))
            for contrast in self.contrasts
        ]
        return {
            "term": tuple(map(str, self.term)),
            "factors": tuple(map(str, self.factors)),
            "contrasts": contrasts,
            "columns": (self.columns.start, self.columns.stop),
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> ColumnBlock:
        contrasts = tuple(
            None if contrast is None else _compact(matrix_from(contrast).toarray())
            for contrast in plain["contrasts"]
        )
        return cls(plain["term"], plain["factors"], contrasts, slice(*plain["columns"]))


class LazyModelMatrix(TallMatrix):
    """The evaluated factors of one frame; indexing it builds rows of the model matrix.

    ``values`` has, for the code of each factor, its level codes or its numbers as rows by columns.
    """

    def __init__(
        self, pieces: Sequence[ColumnBlock], values: dict[str, np.ndarray], shape: tuple[int, int]
    ) -> None:
        self._pieces = pieces
        self._values = values
        self.shape = shape

    def __getitem__(self, rows: Rows) -> np.ndarray:
        n_rows = len(range(self.shape[0])[rows]) if isinstance(rows, slice) else len(rows)
        transposed = np.empty((self.shape[1], n_rows))  # columns are contiguous, as in the frame
        for piece in self._pieces:
            factors = zip(piece.factors, piece.contrasts, strict=True)
            coded = (self._factor_columns(code, contrast, rows) for code, contrast in factors)
            is_intercept = not piece.factors
            transposed[piece.columns] = 1 if is_intercept else functools.reduce(_interaction, coded)
        return transposed.T

    def _factor_columns(self, code: str, contrast: Matrix | None, rows: Rows) -> np.ndarray:
        """Return one factor's numbers or contrasts in some rows, as columns by rows."""
        values = self._values[code][rows]
        if contrast is None:
            return values.T
        if isinstance(contrast, np.ndarray):
            return contrast.T.take(values, axis=1, mode="clip")
        return contrast[values].toarray().T

    def column(self, position: int) -> np.ndarray:
        """Build one column, evaluating only the block that it is in."""
        (piece,) = (
            piece for piece in self._pieces if piece.columns.start <= position < piece.columns.stop
        )
        n_rows = self.shape[0]
        moved_to_front = replace(piece, columns=slice(0, piece.width))
        alone = LazyModelMatrix([moved_to_front], self._values, (n_rows, piece.width))
        within_piece = position - piece.columns.start
        return np.concatenate([alone[rows][:, within_piece] for rows in blocks(n_rows)])

    def take(self, rows: np.ndarray) -> LazyModelMatrix:
        """Return some rows, still unbuilt."""
        taken = {code: values.take(rows, axis=0) for code, values in self._values.items()}
        return LazyModelMatrix(self._pieces, taken, (len(rows), self.shape[1]))

    def _check_size(self) -> None:
        entries = math.prod(self.shape)
        check_size("The entries of the model matrix", entries, MAX_MATRIX_ENTRIES, _FEWER_COLUMNS)

    def matrix(self) -> np.ndarray:
        self._check_size()
        matrix = np.empty(self.shape)
        for rows in blocks(len(matrix)):
            matrix[rows] = self[rows]
        return matrix

    @property
    def is_wide(self) -> bool:
        """Whether most columns belong to factors with many levels, and so are mostly zero."""
        sparse_width = sum(
            piece.width for piece in self._pieces if any(map(sparse.issparse, piece.contrasts))
        )
        return sparse_width > _WIDE_SHARE * self.shape[1]

    def compact(self) -> Matrix:
        """Return the matrix, sparse if it is wide."""
        if not self.is_wide:
            return self.matrix()
        sparse_pieces = [self._sparse_columns(piece) for piece in self._pieces]
        return sparse.csr_array(sparse.hstack(sparse_pieces, "csr"))

    def _sparse_columns(self, piece: ColumnBlock) -> Matrix:
        """Return the columns of one block, in all rows, as a sparse matrix."""
        product = sparse.csr_array(np.ones((self.shape[0], 1)))
        for code, contrast in zip(piece.factors, piece.contrasts, strict=True):
            values = self._values[code]
            if contrast is None:
                factor_columns = sparse.csr_array(values)
            else:
                factor_columns = sparse.csr_array(contrast)[values]
            product = row_products(factor_columns, product)
        return product

    def for_fitting(self) -> Matrix | LazyModelMatrix:
        """Return the matrix, sparse if it is wide and unbuilt if it is tall."""
        if self.is_wide or math.prod(self.shape) < TALL_ENTRIES:
            return self.compact()
        self._check_size()
        return self

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted total of each column."""
        if self.is_wide:
            return weights @ self.compact()
        return np.sum([weights[rows] @ self[rows] for rows in blocks(len(weights))], axis=0)

    @property
    def level_codes(self) -> dict[str, np.ndarray]:
        """Each row's level, for the code of each categorical factor."""
        return {code: values for code, values in self._values.items() if values.ndim == 1}

    def patterns(self, *others: Labels) -> Labels | None:
        """Number the distinct rows, crossed with ``others``, if every factor is categorical."""
        if any(values.ndim > 1 for values in self._values.values()):
            return None
        codes = [*self._values.values(), *(other.codes for other in others)]
        codes = codes or [np.zeros(self.shape[0], dtype=np.intp)]
        sizes = [int(variable.max(initial=0)) + 1 for variable in codes]
        return combine_codes(codes, sizes)


def _interaction(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply each column of one factor by each of another; both are held as columns by rows.

    The left factor varies fastest, as in patsy's column names.
    """
    return (right[:, None] * left).reshape(len(right) * len(left), left.shape[1])


class Predictors:
    """The right-hand sides of one or more formulas, as one matrix without repeated columns.

    :meth:`learn` fixes the columns on the sample, and :meth:`encode` builds them for any frame.
    """

    def __init__(self, factors: dict[str, Factor]) -> None:
        self.factors = factors
        self.blocks: list[ColumnBlock] = []
        self.names: list[str] = []  # of the matrix's columns
        self.terms: list[dict[str, np.ndarray]] = []  # for each formula, the columns of each term
        self.sample_rows = SampleRows(0)  # those that it is learned on

    @classmethod
    def of_terms(
        cls, terms: Iterable[Term], table: Table, namespace: dict[str, object]
    ) -> Predictors:
        """Return predictors, not yet learned, with each distinct factor of some terms."""
        codes = dict.fromkeys(code for term in terms for code in term)
        return cls({code: Factor(code, table, namespace) for code in codes})

    @property
    def columns(self) -> list[Label]:
        """The data columns that are read."""
        return columns_read(self.factors.values())

    @property
    def needed_columns(self) -> list[Label]:
        """The data columns without which a row has no value."""
        needed = {name for factor in self.factors.values() for name in factor.needed_columns}
        return [name for name in self.columns if name in needed]

    @property
    def numeric_columns(self) -> list[Label]:
        """The data columns that are read by a factor without levels."""
        return columns_read(factor for factor in self.factors.values() if factor.levels is None)

    def variables(self, width: int) -> list[Label]:
        """Return the data columns behind the first ``width`` matrix columns."""
        used = {code for piece in self.blocks if piece.columns.start < width for code in piece.term}
        return columns_read(factor for code, factor in self.factors.items() if code in used)

    def formula_columns(self, formula: int) -> np.ndarray:
        """Return the matrix columns of one formula."""
        return np.concatenate([np.empty(0, dtype=np.intp), *self.terms[formula].values()])

    def learn(
        self, table: Table, freq: np.ndarray | None, sides: Sequence[Side]
    ) -> LazyModelMatrix:
        """Fix levels, transforms and columns on the sample's complete rows, and encode them.

        A side that maps column names to terms, as arrays give, is taken as it is.
        """
        self.sample_rows = SampleRows.of(table)
        learned = {code: factor.learn(table, freq) for code, factor in self.factors.items()}
        for side in sides:
            if isinstance(side, dict):
                self.terms.append(self._add_arrays(side))
            else:
                self.terms.append(self._add_formula(side, learned))
        arrays = {
            code: values.codes if isinstance(values, Labels) else values
            for code, values in learned.items()
        }
        return LazyModelMatrix(self.blocks, arrays, (len(table), len(self.names)))

    def refuse_missing_in_terms(self, table: Table, columns: Sequence[Label]) -> None:
        """Refuse a term such as ``is.na(x)`` that reads a missing value in one of some columns."""
        for factor in self.factors.values():
            for name in set(factor.columns).intersection(columns) - set(factor.needed_columns):
                remedy = (
                    f"A model of nonresponse needs each covariate itself, so add {factor.code!r} "
                    "as a column, with design.assign()."
                )
                table.refuse(table.missing(name), name, "missing", remedy)

    def incomplete_rows(self, table: Table) -> np.ndarray:
        """Mark the rows of another frame that cannot be encoded, for a missing value."""
        of_terms = columns_read(self.factors.values())
        missing = {name: table.missing(name) for name in self.columns if name not in of_terms}
        for factor in self.factors.values():
            missing |= factor.missing(table)
        return any_missing(missing, len(table))

    def encode(self, table: Table) -> LazyModelMatrix:
        """Evaluate on another frame, in which nothing may be missing."""
        for name in self.needed_columns:
            remedy = "Fill it in: leaving those rows out would make every total too small."
            table.refuse(table.missing(name), name, "missing", remedy)
        values = {code: factor.evaluate(table) for code, factor in self.factors.items()}
        return LazyModelMatrix(self.blocks, values, (len(table), len(self.names)))

    def plain(self) -> Plain:
        """Return what :meth:`encode` needs, without any row; raise ``NeedsRows`` if it cannot."""
        return {
            "factors": [factor.plain(self.sample_rows) for factor in self.factors.values()],
            "names": list(self.names),
            "blocks": [piece.plain() for piece in self.blocks],
        }

    @staticmethod
    def from_plain(plain: Plain) -> Predictors:
        predictors = Predictors(
            {part["code"]: Factor.from_plain(part) for part in plain["factors"]}
        )
        predictors.names = plain["names"]
        predictors.blocks = [ColumnBlock.from_plain(part) for part in plain["blocks"]]
        return predictors

    def without_rows(self) -> Predictors:
        """Return predictors that encode as these do, and can leave the process."""
        return Predictors.from_plain(self.plain())

    def _add_arrays(self, side: dict[str, Term]) -> dict[str, np.ndarray]:
        """Add one numeric column for each name, and return the position of each."""
        return {
            name: self._add_block(term, term, (None,) * len(term), [name])
            for name, term in side.items()
        }

    def _add_formula(
        self, side: Sequence[Term], learned: dict[str, FactorValues]
    ) -> dict[str, np.ndarray]:
        """Add the columns with which patsy codes some terms, and return each term's positions."""
        coding = self._patsy_coding(side, learned)
        column_names = iter(coding.column_names)
        term_columns = {}
        for term, subterms in coding.term_codings.items():
            positions = [np.empty(0, dtype=np.intp)]
            for subterm in subterms:
                contrasts = tuple(_contrast_of(factor, subterm) for factor in subterm.factors)
                names = [next(column_names) for _ in range(subterm.num_columns)]
                positions.append(self._add_block(_codes(term), _codes(subterm), contrasts, names))
            term_columns[term.name()] = np.concatenate(positions)
        return term_columns

    def _patsy_coding(
        self, side: Sequence[Term], learned: dict[str, FactorValues]
    ) -> patsy.DesignInfo:
        """Let patsy choose the contrasts and the names, unless there would be too many columns."""
        widths = {code: _least_width(code, learned[code]) for term in side for code in term}
        least_columns = sum(math.prod(widths[code] for code in term) for term in side)
        widest = listing(sorted(widths, key=lambda code: -widths[code])[:1])
        what = f"With {widest}, the number of columns"
        check_size(what, least_columns, MAX_PARAMETERS, _FEWER_COLUMNS)

        stand_ins = {code: _stand_in(learned[code], self.factors[code].coding) for code in widths}
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in side]
        try:
            (coding,) = patsy.design_matrix_builders([terms], lambda: iter([stand_ins]), 0)
        except patsy.PatsyError as error:
            raise SurveyError(f"The terms {listing(widths)} cannot be coded: {error}") from None
        return coding

    def _add_block(
        self, term: Term, factors: Term, contrasts: tuple[Matrix | None, ...], names: list[str]
    ) -> np.ndarray:
        """Return the positions of some columns, adding them unless an earlier block has them."""
        for piece in self.blocks:
            if self.names[piece.columns] == names:
                return np.arange(piece.columns.start, piece.columns.stop)
        start = len(self.names)
        self.names += names
        self.blocks.append(ColumnBlock(term, factors, contrasts, slice(start, len(self.names))))
        return np.arange(start, len(self.names))


def columns_read(factors: Iterable[Factor]) -> list[Label]:
    """Return the distinct data columns that some factors read."""
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def _least_width(code: str, values: FactorValues) -> int:
    """Return the columns that a factor takes beside an intercept. A single level is an error."""
    if not isinstance(values, Labels):
        return int(values.shape[1])
    if values.size < 2:
        raise SurveyError(
            f"The term {code!r} has the single level {listing(values.levels)} in the rows "
            "used, so its effect cannot be estimated. Take it out of the formula."
        )
    return values.size - 1


def _stand_in(values: FactorValues, contrast: object) -> object:
    """Return one row that shows patsy the factor's type, sparing it a pass over the data."""
    if not isinstance(values, Labels):
        return np.zeros((1, values.shape[1]))
    levels = values.levels.tolist()
    return patsy.builtins.C(levels[:1], contrast, levels)


def _codes(term: patsy.Term | patsy.SubtermInfo) -> Term:
    return tuple(factor.name() for factor in term.factors)


def _contrast_of(factor: patsy.LookupFactor, subterm: patsy.SubtermInfo) -> Matrix | None:
    """Return a factor's contrasts; None if it is numeric."""
    coding = subterm.contrast_matrices.get(factor)
    return None if coding is None else _compact(coding.matrix)


def _compact(contrast: np.ndarray) -> Matrix:
    """Return contrasts, sparse if they are many and mostly zero."""
    n_levels = len(contrast)
    is_mostly_zero = np.count_nonzero(contrast) <= _SPARSE_ENTRIES_PER_LEVEL * n_levels
    if n_levels > _MANY_LEVELS and is_mostly_zero:
        return sparse.csr_array(contrast)
    return np.asfortranarray(contrast, dtype=float)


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
    selected = table.select(predictors.columns, rows)
    for name in predictors.needed_columns:
        selected.refuse(selected.missing(name), name, "missing", remedy)
    selected_freq = None if freq is None else freq[rows]
    return predictors, predictors.learn(selected, selected_freq, [terms])
