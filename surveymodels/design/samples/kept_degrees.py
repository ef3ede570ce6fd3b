"""The degrees of freedom of any union of some domains, kept without the rows.

The domains are disjoint *cells*. A matrix of *unions* is cells by unions, non-zero where a union
has a cell. See "Degrees of freedom without the sample", docs/confidentiality.md.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from surveymodels.design.samples.stages import Stage
from surveymodels.linalg.matrices import Matrix, Sparse, dense, indicator
from surveymodels.persistence.plain import Plain, matrix_from, plain_matrix


class Patterns(NamedTuple):
    """The sets of cells that PSUs and strata meet, with the PSUs less the strata that meet each.

    This tells no more than the degrees of freedom of all unions do, and names no PSU or stratum.
    """

    cells: Sparse  # patterns by cells
    counts: np.ndarray  # by pattern

    @classmethod
    def of(cls, cells: Matrix, counts: np.ndarray) -> Self:
        """Merge the rows of ``cells`` that have one pattern."""
        cells = sparse.csr_array((sparse.csr_array(cells) != 0).astype(float))
        _, first, codes = np.unique(pattern_keys(cells), return_index=True, return_inverse=True)
        merged = np.bincount(codes, counts)
        is_kept = (merged != 0) & (np.diff(cells.indptr)[first] > 0)
        return cls(cells[first[is_kept]], merged[is_kept])

    @classmethod
    def of_stages(cls, counted: list[tuple[Stage, np.ndarray]], membership: Matrix) -> Self:
        """Count the clusters and strata that a mask marks in each stage, by rows' membership."""
        cells = []
        counts = []
        for stage, is_counted in counted:
            by_cluster = membership if stage.clusters is None else stage.clusters.totals(membership)
            by_cluster = sparse.csr_array((by_cluster != 0).astype(float))
            copies = np.where(is_counted[stage.stratum], stage.copies, 0)
            n_strata = len(stage.fraction)
            cells += [by_cluster, indicator(stage.stratum, n_strata, copies).T @ by_cluster]
            counts += [copies, np.full(n_strata, -1.0)]
        return cls.of(sparse.vstack(cells, "csr"), np.concatenate(counts))

    def degrees(self, unions: Matrix) -> np.ndarray:
        return ((self.cells @ unions) != 0).astype(float).T @ self.counts


@dataclass(frozen=True)
class CountedDegrees:
    """PSUs less strata, by the first of some ``patterns`` that gives any, and at most ``most``."""

    patterns: tuple[Patterns, ...]
    most: float

    @classmethod
    def of(cls, stages: list[Stage], membership: Matrix, most: float) -> Self:
        """Follow ``stage_degrees``; ``membership`` is rows by cells."""
        first = stages[0]
        patterns = [Patterns.of_stages([(first, np.ones(len(first.fraction), bool))], membership)]
        counted = [
            (stage, (stage.earlier_fraction == 1) & (stage.fraction < 1)) for stage in stages
        ]
        if any(strata.any() for _, strata in counted[1:]):
            patterns.insert(0, Patterns.of_stages(counted, membership))
        return cls(tuple(patterns), most)

    def merged(self, membership: Matrix) -> Self:
        """Return it for larger cells; ``membership`` is these cells by those."""
        patterns = (Patterns.of(cells @ membership, counts) for cells, counts in self.patterns)
        return type(self)(tuple(patterns), self.most)

    def __call__(self, unions: Matrix) -> np.ndarray:
        df = np.zeros(unions.shape[1])
        for patterns in self.patterns:
            df = np.where(df > 0, df, patterns.degrees(unions))
        return np.minimum(df, self.most)

    def plain(self) -> Plain:
        patterns = [
            {"cells": plain_matrix(cells), "counts": counts.astype(np.int32)}
            for cells, counts in self.patterns
        ]
        return {"patterns": patterns, "most": self.most}


@dataclass(frozen=True)
class ListedDegrees:
    """The degrees of freedom of some unions. Any that holds one with the ``most`` has as many."""

    unions: Sparse
    df: np.ndarray  # by union
    most: float

    def __call__(self, unions: Matrix) -> np.ndarray:
        """Return NaN for a union of which nothing is known."""
        unions = sparse.csc_array((unions != 0).astype(float))
        listed = dict(zip(pattern_keys(self.unions.T).tolist(), self.df.tolist(), strict=True))
        listed[0] = 0  # the empty union
        df = np.array([listed.get(key, np.nan) for key in pattern_keys(unions.T).tolist()], float)

        unlisted = np.flatnonzero(np.isnan(df))
        full = sparse.csr_array(self.unions.T)[np.flatnonzero(self.df >= self.most)]
        holds_full = dense(full @ unions[:, unlisted]) == np.diff(full.indptr)[:, None]
        df[unlisted[holds_full.any(axis=0)]] = self.most
        return df

    def plain(self) -> Plain:
        return {"unions": plain_matrix(self.unions), "df": self.df, "most": self.most}


KeptDegrees = CountedDegrees | ListedDegrees


def degrees_from(plain: Plain) -> KeptDegrees:
    if "unions" in plain:
        return ListedDegrees(matrix_from(plain["unions"]), plain["df"], plain["most"])
    patterns = (
        Patterns(matrix_from(part["cells"]), part["counts"].astype(float))
        for part in plain["patterns"]
    )
    return CountedDegrees(tuple(patterns), plain["most"])


def all_unions(cells: np.ndarray, n_cells: int) -> Sparse:
    """Return every union of two or more of some cells."""
    choices = np.array(list(itertools.product((0.0, 1.0), repeat=len(cells))))
    choices = choices[choices.sum(axis=1) > 1]
    return sparse.csr_array(indicator(cells, n_cells).T @ sparse.csr_array(choices.T))


def pattern_keys(matrix: Matrix) -> np.ndarray:
    """Return a number for each row that tells its pattern of non-zeros; 0 if it has none."""
    # Sums of integers are exact in any order, also where they wrap around.
    column_keys = np.random.default_rng(0).integers(1, 2**62, matrix.shape[1])
    return (sparse.csr_array(matrix) != 0).astype(np.int64) @ column_keys
