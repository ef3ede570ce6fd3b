"""Saying so when arithmetic takes as independent two errors that act on the same units.

See "Sources of error", docs/formulas.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from surveymodels.design.variance.sources import AreaEffects, Sampling, Source
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import VarianceWarning, warn
from surveymodels.estimation.algebra.other_samples import sources_of
from surveymodels.estimation.records.notes import Note
from surveymodels.estimation.records.record import Record

_ASSUMED = Note("assumes independent errors", from_any_source=True)
_TOLERABLE = 0.05  # the share of a variance that a perfect correlation could add or remove

Overlap = tuple[Source, Source]  # a source of the left operand's error, and one of the right's


def overlaps_between(left: Record, right: Record) -> list[Overlap]:
    """Return the pairs of sources with an unknown covariance that meet here for the first time."""
    left_sources = _separate_sources(left)
    right_sources = _separate_sources(right)
    pairs = itertools.product(left_sources, right_sources)
    overlaps = [(one, other) for one, other in pairs if one.overlaps(other)]
    return [
        overlap
        for overlap in overlaps
        if not (_has_both(left_sources, overlap) or _has_both(right_sources, overlap))
    ]


def _has_both(sources: Sequence[Source], overlap: Overlap) -> bool:
    return all(any(source.is_same(member) for source in sources) for member in overlap)


def _separate_sources(record: Record) -> list[Source]:
    """Return a record's sources, less any sampling that an area model measures with its effects."""
    sources = sources_of(record)
    effects = [source for source in sources if isinstance(source, AreaEffects)]
    return [
        source
        for source in sources
        if not (isinstance(source, Sampling) and any(map(source.is_of_same_survey, effects)))
    ]


def noting_overlaps(
    record: Record, overlaps: Sequence[Overlap], left_term: Statistic, right_term: Statistic
) -> Record:
    """Return the record, with a warning and a note where the overlaps could matter.

    The two terms have the errors that the operands give it.
    """
    if not overlaps:
        return record
    left_variance = _variance_from(record, left_term, [source for source, _ in overlaps])
    right_variance = _variance_from(record, right_term, [source for _, source in overlaps])
    matters = 2 * np.sqrt(left_variance * right_variance) > _TOLERABLE * record.se**2
    if not matters.any():
        return record

    subjects = " and ".join(dict.fromkeys(source.subject for pair in overlaps for source in pair))
    message = (
        f"The two estimates share units, but their covariance through {subjects} is not known. It "
        "is taken as zero, so the standard error may be too small or too large. Where you can, "
        "estimate the combined variable itself, with one model and one set of weights."
    )
    warn(message, VarianceWarning)
    return record.revised(notes=record.notes.marking(_ASSUMED, matters).remarking(message))


def _variance_from(record: Record, term: Statistic, sources: Sequence[Source]) -> np.ndarray:
    """Return the variance of a term that is due to some sources."""
    variances = np.zeros(term.size)
    for source, extra in term.extras.items():
        if any(map(source.is_same, sources)):
            variances += extra.variances()
    if any(map(Sampling(record.sample.origin).is_same, sources)):
        of_design = Statistic(term.values, term.influence)
        variances += record.sample.variances(of_design, record.entries.index)
    return np.maximum(variances, 0)
