"""A second phase of sampling, among the units of a first."""

from __future__ import annotations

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
from surveymodels.design.weights.steps import AppliedStep, PoissonSelection, Step
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public
from surveymodels.linalg.matrices import group_totals, indicator
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Columns
from surveymodels.weighting.cells import cell_factors
from surveymodels.weighting.margins import NEEDED
from surveymodels.weighting.nonresponse import read_response

# Probabilities are doubted only if the number selected is off by both of these: the first rules
# out chance, and the second a gap too small to matter.
_MOST_STANDARD_ERRORS = 5
_MOST_RELATIVE_GAP = 0.1


class SecondPhase(Step):
    """Divides by the probability of selection. In strata, it also holds their sample sizes fixed.

    ``selected`` (1 or 0) and ``probability`` have one entry a row. With no ``strata``, the units
    were selected independently.

    See "Designs", docs/formulas.md.
    """

    selection: PoissonSelection

    def __init__(
        self, sample: Sample, selected: np.ndarray, strata: Labels | None, probability: np.ndarray
    ) -> None:
        self._selected = selected
        self._strata = strata
        self._probability = probability
        self._factors = np.divide(selected, probability, np.zeros(len(sample)), where=selected > 0)
        self.selection = sample.selection_of(selected)
        self.adds_variance = strata is not None or bool(sample.sampled_fraction.any())
        how = "known probabilities" if strata is None else f"strata: {strata.size:,}"
        self.definition = StepDefinition(
            "second phase",
            "{units:,.0f} units, {how}",
            {"strata": None if strata is None else Crossed.of(strata.levels.names)},
            figures={"units": sample.freq @ selected, "how": how},
        )

    def selection_probability(self, applied: AppliedStep) -> np.ndarray:
        return self._probability

    def apply(self, weights: Weights) -> Weights:
        """Divide by the probabilities, and let each replicate recount its strata."""
        strata = self._strata
        if strata is None or weights.n_sets == 1:
            return weights.scaled(self._factors)
        expected, actual = self._numbers_selected(strata, weights.counts)
        targets = expected * actual[0] / expected[0]  # so that the full sample's factors are 1
        factors = cell_factors(strata, targets, actual, "no unit selected")
        return scaled_by_cell(weights.scaled(self._factors), strata.codes, factors)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Return ``u / p`` for a selected row, plus each row's effect on its stratum's counts."""
        expanded = influence.scaled(self._factors)
        strata = self._strata
        if strata is None:
            return expanded
        expected, actual = self._numbers_selected(strata, applied.counts[None])
        codes = strata.codes
        shares = self._probability / expected[0, codes] - self._selected / actual[0, codes]
        return expanded + _shares_of_totals(influence, n_statistics, applied, strata, shares)

    def extra_variance(
        self, influence: Influence, n_statistics: int, applied: AppliedStep
    ) -> Extras:
        """Return what the first phase's variance misses: its fpc's share, and ``1 / (m - 1)``."""
        expanded = influence.scaled(self._factors)
        strata = self._strata
        copies = applied.counts * self._selected
        coefficient = (1 - self._probability) * self.selection.unit_fraction(applied)
        if strata is None:
            formula = self.selection.formula(copies, coefficient)
            return applied.selection_variance(formula, expanded, n_statistics)

        codes = np.maximum(strata.codes, 0)  # a row without a stratum has no copies
        if not applied.is_replicated:  # recounting the stratum in each replicate gives this much
            n_selected = self._units_selected(strata, copies)[codes]
            coefficient += (1 - self._probability) / np.maximum(n_selected - 1, 1)
        if self.selection.clusters is None:
            formula = CentredSquares(None, codes, copies, coefficient)
            return applied.selection_variance(formula, expanded, n_statistics)

        # A cluster may lie in several strata, so the rows are centred before they are totalled.
        shares = self._selected / np.bincount(codes, copies)[codes]
        centred = expanded + _shares_of_totals(influence, n_statistics, applied, strata, -shares)
        formula = self.selection.formula(copies, coefficient)
        return applied.selection_variance(formula, centred, n_statistics)

    def _numbers_selected(
        self, strata: Labels, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected and the actual number of rows selected, each sets by strata."""
        expected = group_totals(counts * self._probability, strata.codes, strata.size)
        actual = group_totals(counts * self._selected, strata.codes, strata.size)
        return expected, actual

    def _units_selected(self, strata: Labels, copies: np.ndarray) -> np.ndarray:
        """Return the number of rows, or of whole clusters, selected in each stratum."""
        clusters = self.selection.clusters
        if clusters is None:
            return group_totals(copies[None], strata.codes, strata.size)[0]
        clusters_by_strata = clusters.members @ indicator(strata.codes, strata.size, copies)
        return np.asarray((clusters_by_strata != 0).sum(axis=0)).ravel()


def _shares_of_totals(
    influence: Influence,
    n_statistics: int,
    applied: AppliedStep,
    strata: Labels,
    shares: np.ndarray,
) -> Influence:
    """Return each row's share of its stratum's weighted total of influence, on the counts."""
    totals = influence.project(indicator(strata.codes, strata.size), applied.after, n_statistics)
    basis = indicator(strata.codes, strata.size, shares)
    return Influence(InfluenceTerm(basis, totals, on_counts=True))


def _stratum_fractions(sample: Sample, selected: np.ndarray, strata: Labels) -> np.ndarray:
    """Return the share selected in each row's stratum; raise if a stratum has too few."""
    counts = np.array([sample.freq, sample.freq * selected])
    n_units, n_selected = group_totals(counts, strata.codes, strata.size)
    has_too_few = n_selected < np.minimum(n_units, 2)
    if has_too_few.any():
        raise SurveyError(
            f"The second-phase strata {listing(strata.levels[has_too_few])} have under two "
            "selected units, so their total or its variance cannot be estimated. Merge them with "
            "others."
        )
    return np.append(n_selected / n_units, 1)[strata.codes]  # code -1 takes the last


def _read_probs(
    sample: Sample, selected: np.ndarray, probs: Column, is_stratified: bool
) -> np.ndarray:
    """Return each row's probability of selection, with 1 where it is missing and not needed."""
    table = sample.table
    is_given = ~table.missing(probs)
    is_read = sample.active if is_stratified else sample.active & ((selected > 0) | is_given)
    remedy = "Give each unit's chance of being selected."
    probability = np.where(is_read, table.finite(probs, "probs", remedy, is_read), 1)
    is_outside = (probability <= 0) | (probability > 1)
    name = table.column(probs, "probs").name
    table.refuse(is_outside, name, "outside (0, 1]", remedy, probability)
    _warn_if_probs_do_not_fit(sample, selected, probability, bool(is_read[sample.active].all()))
    return probability


def _warn_if_probs_do_not_fit(
    sample: Sample, selected: np.ndarray, probability: np.ndarray, are_all_given: bool
) -> None:
    """Test the number selected against the probabilities, by its standard error."""
    # Both have mean zero, and the second needs a probability only for the selected.
    residuals = selected - probability if are_all_given else selected / probability - 1
    residuals = np.where(sample.active, residuals, 0)
    clusters = sample.selection_of(selected).clusters
    if clusters is None:
        variance = sample.freq @ residuals**2
    else:
        variance = ((clusters.members @ residuals) ** 2).sum()
    is_beyond_chance = (sample.freq @ residuals) ** 2 > _MOST_STANDARD_ERRORS**2 * variance

    n_represented = sample.freq @ (selected / probability)
    n_units = sample.freq @ sample.active
    if is_beyond_chance and abs(n_represented / n_units - 1) > _MOST_RELATIVE_GAP:
        warn(
            f"By probs, the selected units stand for {n_represented:,.0f} of the first phase, "
            f"which has {n_units:,.0f}. Give the probabilities given the first phase, and count a "
            "selected unit that did not respond as selected.",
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
    status = read_response(sample, selected, role="selected", unit="selected unit")
    groups = None
    if strata is not None or probs is None:
        groups = table.complete_groups(strata, "strata", NEEDED, sample.active)
        probability = _stratum_fractions(sample, status, groups)
    if probs is not None:
        probs = one_value_a_row(table, probs)
        probability = _read_probs(sample, status, probs, is_stratified=groups is not None)

    step = SecondPhase(sample, status, groups, probability)
    step.columns = list(columns_named(table, selected=selected, strata=strata, probs=probs))
    recipe = Recipe(None, "two_phase", design, selected, strata=strata, probs=probs)
    return after_step(design, step, recipe)
