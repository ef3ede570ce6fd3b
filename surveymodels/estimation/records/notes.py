"""The part of a record that holds its cautions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from surveymodels.linalg.matrices import Matrix


@dataclass(frozen=True)
class Note:
    """A caution in a few words, about single estimates."""

    text: str  # printed beside an estimate; no code compares it
    from_any_source: bool = False  # if false, every source estimate must carry the note


NO_SAMPLE = Note("a part has no sample", from_any_source=True)
NOT_SELECTED = Note("a part was not selected or asked for", from_any_source=True)
NO_VARIANCE = Note(
    "a part has no degrees of freedom: the error may be too small", from_any_source=True
)
ONE_PSU = Note("rests on one PSU: the error may be too small", from_any_source=True)
LINEARIZED = Note("linearized: the replicates were removed", from_any_source=True)
NEGATIVE = Note("negative")
SYNTHETIC = Note("no sample: synthetic")
POPULATION_DISAGREES = Note("the sample and the population disagree")


@dataclass(frozen=True)
class Notes:
    """The cautions about a set of estimates. Its arrays are masks over the entries."""

    marks: Mapping[Note, np.ndarray] = field(default_factory=dict)  # the entries that have each
    remarks: tuple[str, ...] = ()  # sentences about all the entries
    unknown_se: np.ndarray | None = None  # the entries that have no standard error

    def marking(self, note: Note, entries: np.ndarray) -> Notes:
        """Return them with one more note, on the entries in a mask."""
        if not entries.any():
            return self
        return self | Notes({note: entries})

    def remarking(self, *remarks: str) -> Notes:
        return self | Notes(remarks=remarks)

    def __or__(self, other: Notes) -> Notes:
        """Return the cautions of either, for two sets of the same entries."""
        marks = dict(self.marks)
        for note, is_marked in other.marks.items():
            marks[note] = is_marked | marks.get(note, False)
        unknown = [mask for mask in (self.unknown_se, other.unknown_se) if mask is not None]
        return Notes(
            marks,
            _distinct([self.remarks, other.remarks]),
            np.any(unknown, axis=0) if unknown else None,
        )

    def selected(self, positions: np.ndarray) -> Notes:
        marks = {note: is_marked[positions] for note, is_marked in self.marks.items()}
        unknown = None if self.unknown_se is None else self.unknown_se[positions]
        return replace(self, marks=marks, unknown_se=unknown)

    def mapped(self, sources: Matrix) -> Notes:
        """Mark derived estimates; ``sources[i, j] > 0`` if result i depends on estimate j."""

        def depends_on(entries: np.ndarray) -> np.ndarray:
            return sources @ entries.astype(float) > 0

        marks = {}
        for note, is_marked in self.marks.items():
            marks[note] = depends_on(is_marked)
            if not note.from_any_source:
                marks[note] &= ~depends_on(~is_marked)
        unknown = None if self.unknown_se is None else depends_on(self.unknown_se)
        return replace(self, marks=marks, unknown_se=unknown)

    @classmethod
    def concatenated(cls, parts: Sequence[Notes], sizes: Sequence[int]) -> Notes:
        """Return the cautions of several sets of estimates, with these sizes, end to end."""

        def end_to_end(masks: Iterable[np.ndarray | None]) -> np.ndarray:
            pairs = zip(masks, sizes, strict=True)
            filled = [np.zeros(size, bool) if mask is None else mask for mask, size in pairs]
            return np.concatenate(filled)

        notes = dict.fromkeys(note for part in parts for note in part.marks)
        return cls(
            marks={note: end_to_end(part.marks.get(note) for part in parts) for note in notes},
            remarks=_distinct(part.remarks for part in parts),
            unknown_se=end_to_end(part.unknown_se for part in parts),
        )


def _distinct(remarks: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(remark for group in remarks for remark in group))
