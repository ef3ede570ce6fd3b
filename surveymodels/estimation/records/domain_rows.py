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
    cells: np.ndarray  # of each row; -1 for a row that is not used
    entries: Matrix  # entries by cells; non-zero where an entry draws on a cell
    spare_df: float = 0  # added to the domain's own, up to the design's

    @classmethod
    def of(cls, cells: np.ndarray, size: int, per_cell: int, spare_df: float = 0) -> DomainRows:
        return cls(cells, indicator(np.repeat(np.arange(size), per_cell), size), spare_df)

    @classmethod
    def whole(cls, used: np.ndarray, entries: int) -> DomainRows:
        """Return the rows of estimates that all draw on every row used."""
        return cls.of(np.where(used, 0, -1), 1, entries, np.inf)

    @classmethod
    def nobody(cls, length: int, entries: int) -> DomainRows:
        """Return the rows of known numbers, or of another sample's estimates."""
        return cls.whole(np.zeros(length, dtype=bool), entries)

    @property
    def size(self) -> int:
        return int(self.entries.shape[0])

    @property
    def is_empty(self) -> bool:
        return not (self.cells >= 0).any()

    def mapped(self, matrix: Matrix) -> DomainRows:
        return replace(self, entries=((abs(matrix) @ self.entries) != 0).astype(float))

    def __or__(self, other: DomainRows) -> DomainRows:
        """Return, entry by entry, the rows of either."""
        sizes = [self.entries.shape[1], other.entries.shape[1]]
        both = combine_codes([self.cells + 1, other.cells + 1], [size + 1 for size in sizes])
        first = both.first_rows()
        ours, theirs = (
            rows.entries @ indicator(rows.cells[first], size).T
            for rows, size in zip((self, other), sizes, strict=True)
        )
        entries = sparse.csr_array(((ours + theirs) != 0).astype(float))
        is_used = (self.cells >= 0) | (other.cells >= 0)
        cells = np.where(is_used, both.codes, -1)
        return DomainRows(cells, entries, min(self.spare_df, other.spare_df))

    def own_degrees(self, sample: Sample) -> np.ndarray:
        """Return PSUs less strata among each entry's rows, counted once for entries alike."""
        size = self.entries.shape[1]
        keys = self.entries @ np.random.default_rng(0).random(size)
        _, first, place = np.unique(keys, return_index=True, return_inverse=True)
        return sample.degrees(indicator(self.cells, size) @ self.entries[first].T)[place]

    def degrees(self, sample: Sample) -> np.ndarray:
        if self.spare_df == np.inf:
            return np.full(self.entries.shape[0], sample.df)
        own = self.own_degrees(sample)
        return np.maximum(own, np.minimum(own + self.spare_df, sample.df)) if self.spare_df else own

    def units(self, sample: Sample) -> np.ndarray:
        return self.entries @ group_totals(sample.freq[None], self.cells, self.entries.shape[1])[0]
