"""Everything that a set of estimates knows, as one frozen value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from surveymodels.design.samples.sample import Sample, standard_errors
from surveymodels.design.variance.degrees import between_variances
from surveymodels.design.variance.statistic import SmoothMap, Statistic, Transformation, stacked
from surveymodels.estimation.intervals.rule import IntervalRule, Precision
from surveymodels.estimation.records.definition import Definition, Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimand import Estimand, Kind
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import NO_VARIANCE, Note, Notes
from surveymodels.estimation.records.support import Support
from surveymodels.linalg.matrices import Matrix, indicator


@dataclass(frozen=True, eq=False)
class Record:
    """Some estimates: their values and variances, their index, and four parts that describe them.

    Those are the estimand, the support, the interval rule and the notes. Each part has methods that
    carry it to derived estimates: ``selected`` for some of the entries, ``mapped`` for a function
    of them, and ``concatenated`` for several sets end to end.
    """

    sample: Sample
    statistic: Statistic
    entries: EstimateIndex
    estimand: Estimand
    support: Support
    interval: IntervalRule
    notes: Notes

    @classmethod
    def of(
        cls,
        sample: Sample,
        statistic: Statistic,
        entries: EstimateIndex,
        estimator: Estimator,
        *,
        kind: Kind = "value",
        is_total: bool = False,
        support: Support | None = None,
        interval: IntervalRule | None = None,
        notes: Notes | None = None,
    ) -> Record:
        """Return an estimator's result. By default every row with weight is behind each entry."""
        record = cls(
            sample,
            statistic,
            entries,
            Estimand.of(estimator, statistic.size, kind, is_total),
            support or Support(DomainRows.whole(sample.active, statistic.size)),
            interval or IntervalRule(),
            notes or Notes(),
        )
        return record.estimated_by(estimator)

    @property
    def values(self) -> np.ndarray:
        return self.statistic.estimate

    @property
    def size(self) -> int:
        return self.statistic.size

    @cached_property
    def _computed_se(self) -> np.ndarray:
        variances = self.sample.variances(self.statistic, self.entries.index)
        return standard_errors(variances, self.entries.index, self.values)

    @cached_property
    def se(self) -> np.ndarray:
        """The standard errors; NaN where the notes say that there is none."""
        unknown = self.notes.unknown_se
        return (
            self._computed_se if unknown is None else np.where(unknown, np.nan, self._computed_se)
        )

    @cached_property
    def df(self) -> np.ndarray:
        """Each entry's degrees of freedom, combined over all surveys and imputations behind it."""
        design_df = self.support.rows.degrees(self.sample).astype(int)
        return self.sample.degrees_of(self.statistic, design_df, self.se**2)

    @cached_property
    def between_variances(self) -> np.ndarray:
        """The part of each variance that is due to imputation."""
        return between_variances(self.statistic.extras, self.size)

    def units(self) -> np.ndarray:
        """Return the number of sampled units behind each entry."""
        return self.support.rows.units(self.sample)

    @property
    def precision(self) -> Precision:
        return Precision(self.values, self.se, self.df, self.units)

    def revised(self, **parts: Any) -> Record:
        """Replace parts that the variances do not depend on, and so keep any that are known."""
        record = replace(self, **parts)
        if "_computed_se" in vars(self):  # where cached_property keeps it
            vars(record)["_computed_se"] = self._computed_se
        return record

    def estimated_by(self, estimator: Estimator) -> Record:
        """Name the estimator, and give it these domains and this sample's steps."""
        domains = self.entries.domain_variables
        return self.defined_as(replace(estimator, domains=domains, steps=self.sample.history))

    def defined_as(self, definition: Definition) -> Record:
        return self.revised(estimand=replace(self.estimand, definition=definition))

    def marking(self, note: Note, entries: np.ndarray) -> Record:
        """Return it with a note on the entries in a mask."""
        return self.revised(notes=self.notes.marking(note, entries))

    def noting(self, note: Note, remark: str) -> Record:
        """Add a caution that holds for every entry: a short note, and a sentence."""
        notes = self.notes.marking(note, np.ones(self.size, dtype=bool))
        return self.revised(notes=notes.remarking(remark))

    def undefined_at(self, entries: np.ndarray, why: Note) -> Record:
        """Return it with NaN, and a note of the reason, for the entries in a mask."""
        if not entries.any():
            return self
        values = np.where(entries, np.nan, self.statistic.values)
        statistic = Statistic(values, self.statistic.influence, self.statistic.extras)
        return replace(self, statistic=statistic, notes=self.notes.marking(why, entries))

    def marking_zero_df(self) -> Record:
        """Note the means and ratios whose domain has a single PSU.

        Their standard error is zero, or has only what later stages and weighting steps add. Without
        the note, a difference with such an estimate would look more precise than it is.
        """
        if self.estimand.is_total:
            return self
        return self.marking(NO_VARIANCE, ~(self.df > 0))  # df may be NaN

    def selected(self, positions: np.ndarray, entries: EstimateIndex) -> Record:
        """Return some entries, or all in another order, with the same intervals and notes."""
        return Record(
            self.sample,
            self.statistic.mapped(Transformation(indicator(positions, self.size))),
            entries,
            self.estimand.selected(positions),
            self.support.selected(positions),
            self.interval.selected(positions, self.size),
            self.notes.selected(positions),
        )

    def mapped(self, function: SmoothMap, sources: Matrix, entries: EstimateIndex) -> Record:
        """Return a function's record; ``sources[i, j] > 0`` if result i depends on entry j."""
        return Record(
            self.sample,
            self.statistic.mapped(function),
            entries,
            self.estimand.mapped(sources),
            self.support.mapped(sources),
            self.interval.mapped(function),
            self.marking_zero_df().notes.mapped(sources),
        )

    @classmethod
    def concatenated(cls, parts: Sequence[Record], entries: EstimateIndex) -> Record:
        """Join records of one sample end to end, with their covariance."""
        return cls(
            parts[0].sample,
            stacked([part.statistic for part in parts]),
            entries,
            Estimand.concatenated([part.estimand for part in parts]),
            Support.concatenated([part.support for part in parts]),
            IntervalRule.concatenated(
                [part.interval for part in parts], [part.values for part in parts]
            ),
            Notes.concatenated([part.notes for part in parts], [part.size for part in parts]),
        )
