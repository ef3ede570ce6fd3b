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
from surveymodels.errors.messages import counted, listing
from surveymodels.errors.public_calls import public
from surveymodels.linalg.matrices import Sparse, diagonal, group_totals, indicator
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Columns
from surveymodels.weighting.cells import cell_factors
from surveymodels.weighting.margins import NEEDED
from surveymodels.weighting.nonresponse import read_response
from surveymodels.weighting.phase_units import PhaseUnits

# Probabilities are doubted only if the number selected is off by both of these: the first rules
# out chance, and the second a gap too small to matter.
_MOST_STANDARD_ERRORS = 5
_MOST_RELATIVE_GAP = 0.1

# Rows of one cluster are doubted if a draw at their probabilities would so seldom split none. Two
# strata's shares selected can differ by chance, so each gets so many standard errors of room.
_LEAST_CHANCE_UNSPLIT = 0.01
_SHARE_STANDARD_ERRORS = 2


class SecondPhase(Step):
    """Divides by the probability of selection. In strata, it also holds their sample sizes fixed.

    ``selected`` (1 or 0) and ``probability`` have one entry a row. With no ``strata``, the
    ``units`` were selected independently.

    See "Designs", docs/formulas.md.
    """

    selection: PoissonSelection

    def __init__(
        self,
        sample: Sample,
        units: PhaseUnits,
        selected: np.ndarray,
        strata: Labels | None,
        probability: np.ndarray,
    ) -> None:
        self._selected = selected
        self._strata = strata
        self._probability = probability
        self._factors = np.divide(selected, probability, np.zeros(len(sample)), where=selected > 0)
        if strata is not None:  # the counts turn these into numbers selected, by stratum
            self._expected = units.tally(strata, probability)
            self._actual = units.tally(strata, selected)
        self.selection = units.selection
        self.adds_variance = strata is not None or bool(sample.sampled_fraction.any())
        how = "known probabilities" if strata is None else f"strata: {strata.size:,}"
        members = units.members(None, selected)
        kind = "units" if members.cluster is None else "clusters"
        self.definition = StepDefinition(
            "second phase",
            "{units:,.0f} {kind}, {how}",
            {"strata": None if strata is None else Crossed.of(strata.levels.names)},
            figures={"units": members.copies @ members.means[0], "kind": kind, "how": how},
        )

    def selection_probability(self, applied: AppliedStep) -> np.ndarray:
        return self._probability

    def apply(self, weights: Weights) -> Weights:
        """Divide by the probabilities, and let each replicate recount its strata."""
        strata = self._strata
        if strata is None or weights.n_sets == 1:
            return weights.scaled(self._factors)
        expected = weights.totals(self._expected, on_counts=True)
        actual = weights.totals(self._actual, on_counts=True)
        targets = expected * actual[0] / expected[0]  # so that the full sample's factors are 1
        factors = cell_factors(strata, targets, actual, "no unit selected")
        return scaled_by_cell(weights.scaled(self._factors), strata.codes, factors)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Return ``u / p`` for a selected row, plus each row's effect on its stratum's counts."""
        expanded = influence.scaled(self._factors)
        strata = self._strata
        if strata is None:
            return expanded
        shares = _shares(self._expected, applied.counts) - _shares(self._actual, applied.counts)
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
            n_selected = (applied.counts @ self._actual)[codes]
            coefficient += (1 - self._probability) / np.maximum(n_selected - 1, 1)
        if self.selection.clusters is None:
            formula = CentredSquares(None, codes, copies, coefficient)
            return applied.selection_variance(formula, expanded, n_statistics)

        # A cluster may lie in several strata, so the rows are centred before they are totalled.
        shares = _shares(self._actual, applied.counts)
        centred = expanded + _shares_of_totals(influence, n_statistics, applied, strata, -shares)
        formula = self.selection.formula(copies, coefficient)
        return applied.selection_variance(formula, centred, n_statistics)


def _shares(tally: Sparse, counts: np.ndarray) -> Sparse:
    """Return what each row's unit holds of the sums that a tally gives, rows by strata."""
    return tally @ diagonal(1 / (counts @ tally))


def _shares_of_totals(
    influence: Influence,
    n_statistics: int,
    applied: AppliedStep,
    strata: Labels,
    shares: Sparse,
) -> Influence:
    """Return each row's share of its stratum's weighted total of influence, on the counts."""
    totals = influence.project(indicator(strata.codes, strata.size), applied.after, n_statistics)
    return Influence(InfluenceTerm(shares, totals, on_counts=True))


def _stratum_counts(units: PhaseUnits, selected: np.ndarray, strata: Labels) -> np.ndarray:
    """Return the units in each stratum, and those selected; raise if a stratum has too few."""
    members = units.members(strata, selected)
    counts = np.array([members.copies, members.copies * members.means[0]])
    counts = group_totals(counts, members.stratum, strata.size)
    n_units, n_selected = counts
    has_too_few = n_selected < np.minimum(n_units, 2)
    if has_too_few.any():
        kind = "units" if members.cluster is None else "clusters"
        if strata.size > 1:
            message = (
                f"The second-phase strata {listing(strata.levels[has_too_few])} have under two "
                f"selected {kind}, so their total or its variance cannot be estimated. Merge them "
                "with others."
            )
        else:
            message = (
                f"The second phase has under two selected {kind}, so its variance cannot be "
                "estimated. Check the column given as selected."
            )
        if not n_selected.all():
            raise SurveyError(message)
        refuse_unless_loading(message)
    return counts


def _read_probs(
    sample: Sample, units: PhaseUnits, selected: np.ndarray, probs: Column, is_stratified: bool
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
    _warn_if_probs_do_not_fit(units, selected, probability, bool(is_read[sample.active].all()))
    return probability


def _warn_if_probs_do_not_fit(
    units: PhaseUnits, selected: np.ndarray, probability: np.ndarray, are_all_given: bool
) -> None:
    """Test the number selected against the probabilities, by its standard error."""
    # Both have mean zero, and the second needs a probability only for the selected.
    residuals = selected - probability if are_all_given else selected / probability - 1
    members = units.members(None, residuals, selected / probability)
    residuals, expansions = members.means
    variance = members.copies @ residuals**2
    is_beyond_chance = (members.copies @ residuals) ** 2 > _MOST_STANDARD_ERRORS**2 * variance

    n_represented = members.copies @ expansions
    n_units = members.copies.sum()
    if is_beyond_chance and abs(n_represented / n_units - 1) > _MOST_RELATIVE_GAP:
        warn(
            f"By probs, the selected units stand for {n_represented:,.0f} of the first phase, "
            f"which has {n_units:,.0f}. Give the probabilities given the first phase, and count a "
            "selected unit that did not respond as selected.",
            DataWarning,
        )


def _warn_if_chances_vary_in_clusters(
    units: PhaseUnits,
    selected: np.ndarray,
    probability: np.ndarray,
    margin: np.ndarray | float,
    argument: str,
) -> None:
    """Warn if clusters were selected whole although their rows are given different chances.

    Drawing rows would split a cluster at least as often as its probabilities differ. A gap counts
    beyond each row's ``margin``, which allows for the error of a share selected.
    """
    clusters = units.selection.clusters
    if clusters is None:
        return
    highest = np.zeros(clusters.size)
    lowest = np.ones(clusters.size)
    rows = selected > 0
    np.maximum.at(highest, clusters.codes[rows], (probability - margin)[rows])
    np.minimum.at(lowest, clusters.codes[rows], (probability + margin)[rows])
    gaps = np.maximum(highest - lowest, 0)
    if np.prod(1 - gaps) < _LEAST_CHANCE_UNSPLIT:
        warn(
            f"The second phase takes whole clusters, but {argument} gives the rows of "
            f"{counted(int(np.count_nonzero(gaps)), 'selected cluster')} different chances, so "
            "their weights are wrong. Give all the rows of a cluster the value by which it was "
            "drawn, such as whether a person ever became a case.",
            DataWarning,
        )


@public
def two_phase(
    design: AnyDesign, selected: Column, *, strata: Columns = None, probs: Column = None
) -> AnyDesign:
    """Return the design of a subsample, with both phases in every variance.

    The rows that were not selected stay, with zero weight. The first-phase design can be the
    ``population`` of :func:`calibrate` or of ``greg_total``. If the selection never splits the
    clusters of a stage in ``psu``, those are its units, however many rows each has.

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
    units = PhaseUnits.of(sample, status)
    groups = None
    if strata is not None or probs is None:
        groups = table.complete_groups(strata, "strata", NEEDED, sample.active)
        n_units, n_selected = _stratum_counts(units, status, groups)
    if probs is not None:
        probs = one_value_a_row(table, probs)
        probability = _read_probs(sample, units, status, probs, is_stratified=groups is not None)
        _warn_if_chances_vary_in_clusters(units, status, probability, 0.0, "probs")
    elif groups is not None:
        fractions = n_selected / n_units
        margins = _SHARE_STANDARD_ERRORS * np.sqrt(fractions * (1 - fractions) / n_units)
        probability = np.append(fractions, 1)[groups.codes]  # code -1 takes the last
        margin = margins[groups.codes]
        _warn_if_chances_vary_in_clusters(units, status, probability, margin, "strata")

    step = SecondPhase(sample, units, status, groups, probability)
    step.columns = list(columns_named(table, selected=selected, strata=strata, probs=probs))
    recipe = Recipe(None, "two_phase", design, selected, strata=strata, probs=probs)
    return after_step(design, step, recipe)
