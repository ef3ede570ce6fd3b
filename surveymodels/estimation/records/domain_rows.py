"""The sample rows behind each estimate, which give its size and its degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from surveymodels.data.columns.labels import combine_codes
from surveymodels.design.samples.sample import Sample
from surveymodels.linalg.matrices import Matrix, group_totals, indicator


@dataclass(frozen=True)
class DomainRows:
    """Which sample rows each entry draws on. Rows fall in disjoint cells, such as domains."""

    cells: np.ndarray  # of each row; -1 for a row that is not used
    entries: Matrix  # entries by cells; non-zero where an entry draws on a cell
    extra_df: float = 0  # added to a domain's degrees of freedom, up to the design's

    @classmethod
    def of(cls, cells: np.ndarray, size: int, per_cell: int, extra_df: float = 0) -> DomainRows:
        """Return the rows of ``size`` cells, each with ``per_cell`` consecutive entries."""
        cell_of_entry = np.repeat(np.arange(size), per_cell)
        return cls(cells, indicator(cell_of_entry, size), extra_df)

    @classmethod
    def whole(cls, used: np.ndarray, entries: int) -> DomainRows:
        """Return the rows of estimates that all draw on every row used."""
        return cls.of(np.where(used, 0, -1), size=1, per_cell=entries, extra_df=np.inf)

    @classmethod
    def empty(cls, n_rows: int, entries: int) -> DomainRows:
        """Return no rows, as for known numbers or for another sample's estimates."""
        return cls.whole(np.zeros(n_rows, dtype=bool), entries)

    @property
    def size(self) -> int:
        """The number of entries."""
        return int(self.entries.shape[0])

    @property
    def n_cells(self) -> int:
        return int(self.entries.shape[1])

    @property
    def is_empty(self) -> bool:
        return not (self.cells >= 0).any()

    def mapped(self, matrix: Matrix) -> DomainRows:
        """Return the rows of results that combine the entries; ``matrix`` is results by entries."""
        return replace(self, entries=((abs(matrix) @ self.entries) != 0).astype(float))

    def __or__(self, other: DomainRows) -> DomainRows:
        """Return, entry by entry, the rows of either."""
        sizes = [self.n_cells + 1, other.n_cells + 1]  # the unused rows count as a cell
        crossed = combine_codes([self.cells + 1, other.cells + 1], sizes)
        first_rows = crossed.first_rows()
        in_either = self.entries_by_rows(first_rows) + other.entries_by_rows(first_rows)
        entries = sparse.csr_array((in_either != 0).astype(float))

        is_used = (self.cells >= 0) | (other.cells >= 0)
        cells = np.where(is_used, crossed.codes, -1)
        return DomainRows(cells, entries, min(self.extra_df, other.extra_df))

    def entries_by_rows(self, rows: np.ndarray) -> Matrix:
        """Return entries by these rows, non-zero where an entry draws on a row."""
        return self.entries @ indicator(self.cells[rows], self.n_cells).T

    def domain_df(self, sample: Sample) -> np.ndarray:
        """Return PSUs less strata among each entry's rows."""
        # Entries with the same cells get the same random key, and are counted only once.
        keys = self.entries @ np.random.default_rng(0).random(self.n_cells)
        _, distinct, positions = np.unique(keys, return_index=True, return_inverse=True)
        rows_by_entries = indicator(self.cells, self.n_cells) @ self.entries[distinct].T
        return sample.degrees(rows_by_entries)[positions]

    def degrees(self, sample: Sample) -> np.ndarray:
        """Return each entry's degrees of freedom: its domain's, and ``extra_df`` more.

        See "Subsets and degrees of freedom", docs/designs.md.
        """
        if self.extra_df == np.inf:
            return np.full(self.size, sample.df)
        domain_df = self.domain_df(sample)
        if not self.extra_df:
            return domain_df
        return np.maximum(domain_df, np.minimum(domain_df + self.extra_df, sample.df))

    def units(self, sample: Sample) -> np.ndarray:
        """Return the unweighted number of sampled units behind each entry."""
        cell_units = group_totals(sample.freq[None], self.cells, self.n_cells)[0]
        return self.entries @ cell_units
