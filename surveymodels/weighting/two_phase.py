"""A second phase of sampling, among the units of a first."""

from __future__ import annotations

from typing import cast

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Crossed, StepDefinition
from surveymodels.design.base import AnyDesign, after_step, columns_named, sample_of
from surveymodels.design.samples.declaration import one_value_a_row
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.extra_variance import Extras
from surveymodels.design.variance.formulas import CentredSquares
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.weights.cell_scaled import scaled_by_cell
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import AppliedStep, Step
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public
from surveymodels.linalg.matrices import group_totals, indicator
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Columns
from surveymodels.weighting.cells import cell_factors
from surveymodels.weighting.margins import NEEDED
from surveymodels.weighting.nonresponse import read_response


class SecondPhase(Step):
    """Divides by the chance of selection. In strata, it also holds each one's sample size fixed."""

    def __init__(
        self, sample: Sample, selected: np.ndarray, strata: Labels | None, chance: np.ndarray
    ) -> None:
        self._selected = selected
        self._strata = strata
        self._chance = chance
        self._factors = np.divide(selected, chance, np.zeros(len(chance)), where=selected > 0)
        self.selection = self._units = sample.selection(selected)
        self.adds_variance = strata is not None or bool(sample.sampled_fraction.any())
        how = "known probabilities" if strata is None else f"strata: {strata.size:,}"
        self.definition = StepDefinition(
            "second phase",
            "{units:,.0f} units, {how}",
            {"strata": None if strata is None else Crossed.of(strata.levels.names)},
            figures={"units": sample.freq @ selected, "how": how},
        )

    def _sizes(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected and the actual number selected in each stratum, under each set."""
        strata = cast(Labels, self._strata)
        expected, actual = (
            group_totals(counts * each, strata.codes, strata.size)
            for each in (self._chance, self._selected)
        )
        return expected, actual

    def applied(self, weights: Weights) -> Weights:
        if self._strata is None or weights.sets == 1:
            return weights.scaled(self._factors)
        expected, actual = self._sizes(weights.counts)
        factors = cell_factors(
            self._strata, expected * actual[0] / expected[0], actual, "no unit selected"
        )
        return scaled_by_cell(weights.scaled(self._factors), self._strata.codes, factors)

    def pull_back(self, influence: Influence, size: int, change: AppliedStep) -> Influence:
        own = influence.scaled(self._factors)
        strata = self._strata
        if strata is None:
            return own
        totals = influence.project(indicator(strata.codes, strata.size), change.after, size)
        expected, actual = (found[0][strata.codes] for found in self._sizes(change.counts[None]))
        basis = indicator(
            strata.codes, strata.size, self._chance / expected - self._selected / actual
        )
        return own + Influence(InfluenceTerm(basis, totals, on_counts=True))

    def extra_variance(self, influence: Influence, size: int, change: AppliedStep) -> Extras:
        """Return what the first phase's variance misses: its fpc's share, and ``1 / (m - 1)``."""
        own = influence.scaled(self._factors)
        strata = self._strata
        units = self._units
        copies = change.counts * self._selected
        missed = (1 - self._chance) * units.fraction(change)
        if strata is None:
            return change.selection_variance(units.squares(copies, missed), own, size)
        codes = np.maximum(strata.codes, 0)
        if not change.is_replicated:  # recounting the stratum in each replicate gives this much
            missed = missed + (1 - self._chance) / np.maximum(self._drawn(copies)[codes] - 1, 1)
        if units.clusters is None:
            return change.selection_variance(CentredSquares(None, codes, copies, missed), own, size)
        totals = influence.project(indicator(strata.codes, strata.size), change.after, size)
        share = self._selected / np.bincount(codes, copies)[codes]
        centring = InfluenceTerm(
            indicator(strata.codes, strata.size, -share), totals, on_counts=True
        )
        return change.selection_variance(
            units.squares(copies, missed), own + Influence(centring), size
        )

    def _drawn(self, copies: np.ndarray) -> np.ndarray:
        """Return the number of rows, or of whole clusters, selected in each stratum."""
        strata = cast(Labels, self._strata)
        clusters = self._units.clusters
        if clusters is None:
            return group_totals(copies[None], strata.codes, strata.size)[0]
        touched = clusters.members @ indicator(strata.codes, strata.size, copies)
        return np.asarray((touched != 0).sum(axis=0)).ravel()

    def chance(self, change: AppliedStep) -> np.ndarray:
        return self._chance


def _warn_if_chances_do_not_fit(
    sample: Sample, selected: np.ndarray, chance: np.ndarray, are_all_given: bool
) -> None:
    """Test the number selected against the probabilities, by its standard error."""
    gaps = (selected - chance if are_all_given else selected / chance - 1) * sample.active
    clusters = sample.selection(selected).clusters
    squares = sample.freq @ gaps**2 if clusters is None else ((clusters.members @ gaps) ** 2).sum()
    stands_for = sample.freq @ (selected / chance)
    units = sample.freq @ sample.active
    if (sample.freq @ gaps) ** 2 > 25 * squares and abs(stands_for / units - 1) > 0.1:
        warn(
            f"By probs, the selected units stand for {stands_for:,.0f} of the first phase, which "
            f"has {units:,.0f}. Give the probabilities given the first phase, and count a selected "
            "unit that did not respond as selected.",
            DataWarning,
        )


@public
def two_phase(
    design: AnyDesign, selected: Column, *, strata: Columns = None, probs: Column = None
) -> AnyDesign:
    """Return the design of a subsample, with both phases in every variance.

    The rows that were not selected stay, with zero weight. The first-phase design can be the
    ``population`` of :func:`calibrate` or of ``greg_total``.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
        The first phase, with all its rows.
    selected : column
        True or 1 for a unit of the second phase.
    strata : column or list of columns, optional
        A fixed number was drawn in each. With no ``probs``, it was a simple random sample; with
        neither, a simple random sample of the whole first phase.
    probs : column, optional
        Each first-phase unit's probability of selection. With no ``strata``, units were selected
        independently.

    Returns
    -------
    design

    Examples
    --------
    >>> import surveymodels as sv
    >>> schools = sv.datasets.load_api().simple
    >>> first = sv.SurveyDesign(schools, fpc="fpc")
    >>> second = sv.two_phase(first, schools["snum"] % 2 == 0, strata="stype")
    >>> round(second.weights.sum())
    6194
    """
    sample = sample_of(design)
    table = sample.table
    status = read_response(sample, selected, "selected", "a selected unit")
    groups = None
    if strata is not None or probs is None:
        groups = table.complete_groups(strata, "strata", NEEDED, sample.active)
        units, drawn = group_totals(
            np.array([sample.freq, sample.freq * status]), groups.codes, groups.size
        )
        short = drawn < np.minimum(units, 2)
        if short.any():
            raise SurveyError(
                f"The second-phase strata {listing(groups.levels[short])} have under two selected "
                "units, so their total or its variance cannot be estimated. Merge them with others."
            )
        chance = np.append(drawn / units, 1)[groups.codes]
    if probs is not None:
        probs = one_value_a_row(table, probs)
        remedy = "Give each unit's chance of being selected."
        needed = sample.active & ((status > 0) | (groups is not None) | ~table.missing(probs))
        chance = np.where(needed, table.finite(probs, "probs", remedy, needed), 1)
        name = table.column(probs, "probs").name
        table.refuse((chance <= 0) | (chance > 1), name, "outside (0, 1]", remedy, chance)
        _warn_if_chances_do_not_fit(sample, status, chance, bool(needed[sample.active].all()))
    step = SecondPhase(sample, status, groups, chance)
    step.columns = list(columns_named(table, selected=selected, strata=strata, probs=probs))
    return after_step(
        design, step, Recipe(None, "two_phase", design, selected, strata=strata, probs=probs)
    )
