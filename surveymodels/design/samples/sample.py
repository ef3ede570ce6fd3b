"""The rows and weights of a design, and its variance engine."""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.table import Table
from surveymodels.design.samples.stages import Stage
from surveymodels.design.variance.degrees import CovarianceComponents, degrees_of
from surveymodels.design.variance.extra_variance import Extras, add_extras
from surveymodels.design.variance.formulas import CentredSquares, Clusters
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.origin import Origin
from surveymodels.design.variance.selection_variance import SelectionVariance
from surveymodels.design.variance.sources import SampledOutcomes
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import AppliedStep, PoissonSelection, Step
from surveymodels.errors import MissingDataWarning, VarianceWarning, warn
from surveymodels.errors.messages import counted, listing
from surveymodels.linalg.matrices import Matrix, indicator

# Without weights=, a design that loses its fpc or joint_probs would lose its weights too.
_WITHOUT_FPC = "declare the design with weights= and without fpc, pps or joint_probs"
_LARGE_FRACTION = 0.1  # sampled; under it, what the fpc removes is too small to warn of
_ROUNDING = 1e-6  # a negative variance is rounding error if its root is this share of the estimate


class Sample:
    """The rows and weights of a design, and its variance engine. Estimators use nothing else of it.

    An estimator builds a :class:`Statistic` from the weights, and asks for its :meth:`variances`.
    The sample takes it back through the weighting steps with :meth:`before_steps`, and a subclass
    gives the design's variance of that, by linearization or from replicates. Once built, a sample
    never changes.

    Methods that take an ``index`` use it only to name the statistics in a warning.

    See "One variance engine", docs/formulas.md.

    Attributes
    ----------
    table : Table
        The data. A subset keeps all the rows.
    freq : array, one a row
        The number of identical sampled units that a row stands for.
    stack : Weights, sets by rows
        The full-sample weights and any replicates, after every step.
    stages : sequence of Stage
        How the units were drawn; empty if only replicate weights are known.
    history : tuple of AppliedStep
        The subsets and weighting steps so far, in order.
    origin : Origin
        What tells this survey from others.
    sampled_fraction : array, one a row
        The product of the sampling fractions, and of the probabilities of any further selections.
        The design's variance leaves out this share of a unit's variance; it is 0 without an fpc.
    """

    def __init__(
        self, table: Table, freq: np.ndarray, stack: Weights, stages: Sequence[Stage] = ()
    ) -> None:
        self.table = table
        self.freq = freq
        self.stack = stack
        self.stages = stages
        self.history: tuple[AppliedStep, ...] = ()
        self.origin = Origin(table.frame, stack.full.copy())
        self.sampled_fraction = _sampled_fraction(stages, len(table))

    # The rows and their weights

    def __len__(self) -> int:
        return len(self.table)

    @property
    def weights(self) -> np.ndarray:
        """The full-sample weights, times each row's frequency."""
        return self.stack.full

    @cached_property
    def active(self) -> np.ndarray:
        """Marks the rows with weight, in the sample or in any replicate."""
        return self.stack.has_weight()

    @cached_property
    def df(self) -> int:
        """The design degrees of freedom of the active rows."""
        one_domain = indicator(np.where(self.active, 0, -1), 1)
        return int(self.degrees(one_domain)[0])

    @property
    def repeats(self) -> np.ndarray | None:
        """The frequencies, unless they are all 1."""
        return self.freq if (self.freq != 1).any() else None

    def repeats_in(self, rows: np.ndarray) -> np.ndarray | None:
        """Return some rows' frequencies, unless the sample's are all 1."""
        return None if self.repeats is None else self.freq[rows]

    def per_unit(self, weights: np.ndarray) -> np.ndarray:
        """Turn the weights of whole rows into those of one unit in each."""
        return weights / np.maximum(self.freq, 1)

    def complete_rows(
        self, missing: dict[object, np.ndarray], analysis: str, *, quietly: bool = False
    ) -> tuple[np.ndarray, str]:
        """Mark the active rows with nothing missing; also return, and warn of, a report of others.

        ``missing`` marks the rows that lack each variable. ``analysis`` names what those rows
        leave, as in "the fit".
        """
        keep = self.active.copy()
        n_missing = {}
        for name, is_missing in missing.items():
            if is_missing.any():
                n_missing[name] = self.freq[is_missing & self.active].sum()
                keep &= ~is_missing
        n_dropped = self.freq[self.active & ~keep].sum()
        if not n_dropped:
            return keep, ""

        causes = ", ".join(f"{name!r}: {count:,.0f}" for name, count in n_missing.items() if count)
        report = (
            f"{counted(n_dropped, 'row')} with a missing value ({causes}) left {analysis}, "
            "not the design."
        )
        if keep.any() and not quietly:
            warn(report, MissingDataWarning)
        return keep, report

    def psus(self, rows: np.ndarray) -> np.ndarray:
        """Number some rows' PSUs; of a certainty PSU, the units that were drawn within it."""
        units = rows
        for stage in reversed(self.stages):
            if stage.cluster is not None:
                clusters = stage.cluster[rows]
                units = np.where(stage.is_drawn(clusters), units.max() + 1 + clusters, units)
        codes, _ = pd.factorize(units)
        return codes

    def psu_copies(self, rows: np.ndarray) -> np.ndarray:
        """Return how many identical PSUs some rows stand for; 1 for a part of a cluster.

        Where no cluster was drawn, :meth:`psus` gives one code to all the units of a row.
        """
        is_in_cluster = np.zeros(len(rows), dtype=bool)
        for stage in self.stages:
            if stage.cluster is not None:
                is_in_cluster |= stage.is_drawn(stage.cluster[rows])
        return np.where(is_in_cluster, 1, self.freq[rows])

    def with_table(self, table: Table) -> Self:
        """Return the same sample, with other columns for its rows."""
        new = copy.copy(self)
        new.table = table
        return new

    def shares_variance_with(self, other: Sample) -> bool:
        """Tell whether two samples of the same data have the same design and base weights."""
        if self.origin is other.origin:
            return True
        if type(self) is not type(other):
            return False
        if not np.array_equal(self.origin.weights, other.origin.weights):
            return False
        return np.array_equal(self._signature(), other._signature())

    # Weighting steps

    def after_step(self, step: Step) -> Self:
        """Return the sample with a step applied to its weights and every replicate."""
        new = copy.copy(self)
        new.stack = step.apply(self.stack)
        for cached in ("active", "df"):  # they follow from the weights
            new.__dict__.pop(cached, None)

        applied = AppliedStep(
            step,
            before=self.weights.copy(),  # a view would keep every replicate alive
            after=new.weights.copy(),
            counts=self.freq,
            sampled_fraction=self.sampled_fraction,
            is_replicated=self.stack.n_sets > 1,
            survey=self.origin,
            earlier_selections=sum(earlier.selection is not None for earlier in self._steps),
        )
        new.history = (*self.history, applied)
        if step.selection is not None and self.sampled_fraction.any():
            new.sampled_fraction = self.sampled_fraction * step.selection_probability(applied)
        return new

    def without_steps(self) -> Self:
        """Return the engine for statistics that :meth:`before_steps` has returned."""
        new = copy.copy(self)
        new.history = ()
        return new

    @property
    def _steps(self) -> list[Step]:
        return [applied.step for applied in self.history]

    @property
    def declared_fraction(self) -> np.ndarray:
        """``sampled_fraction`` before any further selection, such as by response."""
        return self.history[0].sampled_fraction if self.history else self.sampled_fraction

    def selection_of(self, chosen: np.ndarray) -> PoissonSelection:
        """Return the units in which rows were ``chosen`` (1) or not (0), as the data show them.

        They are the largest clusters that were chosen whole. If there are none, they are the rows.
        """
        later_fraction = np.ones(len(self))
        selection = PoissonSelection(None, later_fraction)
        for stage in reversed(self.stages):
            if stage.clusters is not None and self.chooses_whole(stage.clusters, chosen):
                selection = PoissonSelection(stage.clusters, later_fraction)
            later_fraction = later_fraction * stage.by_row(stage.cluster_fraction)
        return selection

    def chooses_whole(self, clusters: Clusters, chosen: np.ndarray) -> bool:
        """Tell whether a choice of rows leaves out some clusters and splits none, though it could.

        Those left out may have one row each, as when only the chosen people's spells are known.
        """
        counts = np.where(self.active, self.freq, 0)
        n_members = np.bincount(clusters.codes, counts)
        n_chosen = np.bincount(clusters.codes, counts * chosen)
        is_short = n_chosen < n_members
        return bool(is_short.any() and not n_chosen[is_short].any() and n_members.max() > 1)

    @property
    def has_variance_beyond_weights(self) -> bool:
        """Whether a step adds variance that exported replicate weights would not carry."""
        return any(step.adds_variance or _has_outside_controls(step) for step in self._steps)

    def warn_if_weights_fall_short(self) -> None:
        """Warn that exported replicates would leave out a sizeable part of the variance."""
        if self.stack.n_sets == 1:
            return
        opening = "These replicate weights leave out variance that is added here for"
        controlled = [step.description for step in self._steps if _has_outside_controls(step)]
        if controlled:
            warn(
                f"{opening} {listing(controlled)}: that of another survey's totals. To keep it, "
                "pass on the design itself, with .save().",
                VarianceWarning,
            )
        selecting = [step.description for step in self._steps if step.adds_variance]
        if selecting and self._mean_fraction() > _LARGE_FRACTION:
            warn(
                f"{opening} {listing(selecting)}: that of a selection under a large fpc. To export "
                f"conservative ones, {_WITHOUT_FPC}.",
                VarianceWarning,
            )

    def warn_if_fpc_hides_response(self) -> None:
        """Warn if the fpc is large, since it shrinks the variance due to nonresponse too."""
        fraction = self._mean_fraction()
        if fraction > _LARGE_FRACTION:
            warn(
                f"The fpc (about {fraction:.0%} sampled) also shrinks the variance due to "
                "nonresponse, so standard errors may be too small. To be safe, "
                f"{_WITHOUT_FPC}.",
                VarianceWarning,
            )

    def _mean_fraction(self) -> float:
        """Return the mean sampling fraction, with units counted as a variance counts them."""
        squared_weights = self.weights**2 / np.maximum(self.freq, 1)
        return float(np.average(self.declared_fraction, weights=squared_weights))

    # Statistics

    def total(self, columns: Matrix, *, on_counts: bool = False) -> Statistic:
        """Return the weighted, or the counted, totals of a sparse matrix, rows by columns."""
        values = self.stack.totals(columns, on_counts=on_counts)
        return Statistic(values, lambda: Influence(InfluenceTerm(columns, on_counts=on_counts)))

    def linear(self, estimate: np.ndarray, influence: Influence) -> Statistic:
        """Return the statistic with this influence, taken as linear in the replicate weights."""
        return Statistic(self.stack.linear(estimate, influence), lambda: influence)

    def with_model_variance(self, statistic: Statistic) -> Statistic:
        """Add the share of each unit's variance that the fpc removes, as a prediction needs.

        That is ``sum_k f_k (w_k u_k)**2``, for ``sampled_fraction`` f and influence values u.
        """
        if not self.sampled_fraction.any():
            return statistic
        formula = CentredSquares.of_rows(self.freq, self.sampled_fraction)
        contributions = statistic.influence().scaled(self.per_unit(self.weights))
        extra = SelectionVariance.of(formula, contributions, len(self), statistic.size)
        return statistic.with_extras({SampledOutcomes(self.origin): extra})

    def before_steps(self, statistic: Statistic) -> Statistic:
        """Return a statistic as a function of the base weights, with the variance the steps add.

        Its values stay, since every replicate has been through the steps already.
        """
        pull_back = functools.cache(functools.partial(self._pull_back, statistic))
        extras = statistic.extras
        if self.has_variance_beyond_weights:
            _, extras = pull_back()
        return Statistic(statistic.values, lambda: pull_back()[0], extras)

    def _pull_back(self, statistic: Statistic) -> tuple[Influence, Extras]:
        """Return the influence in the base weights, and all the extra variances.

        See "Influence through weighting steps", docs/formulas.md.
        """
        with np.errstate(all="ignore"):  # a property, such as df, can be the first to ask
            influence = statistic.influence()
            extras = statistic.extras
            through_controls = Influence()  # in the base weights already, so no step acts on it
            for applied in reversed(self.history):
                step = applied.step
                if step.adds_variance:
                    extras = add_extras(
                        extras, step.extra_variance(influence, statistic.size, applied)
                    )
                if step.controls is not None:
                    slopes = step.control_slopes(influence, statistic.size, applied)
                    slopes = sparse.csr_array(slopes)
                    of_controls = step.controls.mapped(Transformation(slopes))
                    through_controls += of_controls.influence()
                    extras = add_extras(extras, of_controls.extras)
                influence = step.pull_back(influence, statistic.size, applied)
            return influence + through_controls, extras

    # Variances and degrees of freedom

    def variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        """Return the whole variance of each statistic: the design's, and all the extra ones."""
        base = self.before_steps(statistic)
        extra_variances = sum(extra.variances() for extra in base.extras.values())
        return self.design_variances(base, index) + extra_variances

    def covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        """Return the whole covariance, statistics by statistics."""
        base = self.before_steps(statistic)
        extra_covariance = sum(extra.covariance() for extra in base.extras.values())
        return self.design_covariance(base, index) + extra_covariance

    def degrees_of(
        self, statistic: Statistic, design_df: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Return each statistic's degrees of freedom, with other surveys and imputations."""
        return degrees_of(self.before_steps(statistic).extras, self.origin, design_df, variances)

    def covariance_components(
        self, statistic: Statistic, df: float | None = None
    ) -> CovarianceComponents:
        """Return the parts of the covariance that other surveys and imputations give.

        ``df`` replaces the design's degrees of freedom for the rest, as by those of a domain.
        """
        extras = self.before_steps(statistic).extras
        return CovarianceComponents.of(extras, self.origin, self.df if df is None else df)

    def joint_df(self, statistic: Statistic, cov: np.ndarray) -> float:
        """Return the degrees of freedom of a test of all of a statistic, with its covariance."""
        return self.covariance_components(statistic).joint_degrees(cov)

    # What each kind of design provides

    def design_variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        """Return the design's part of each variance, for a function of the base weights."""
        raise NotImplementedError

    def design_covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        """Return the design's part of the covariance, for a function of the base weights."""
        raise NotImplementedError

    def degrees(self, membership: Matrix) -> np.ndarray:
        """Return each domain's design degrees of freedom; ``membership`` is rows by domains."""
        raise NotImplementedError

    def _signature(self) -> np.ndarray:
        """Return numbers that differ between two designs of the same rows and weights."""
        raise NotImplementedError


def _has_outside_controls(step: Step) -> bool:
    """Tell whether a step's targets have an error that is not the design's, as another survey's."""
    return step.controls is not None and bool(step.controls.extras)


def _sampled_fraction(stages: Sequence[Stage], n_rows: int) -> np.ndarray:
    """Return the product of each row's sampling fractions."""
    if not stages or not stages[0].fraction.any():
        return np.broadcast_to(0.0, n_rows)
    return np.prod([stage.by_row(stage.cluster_fraction) for stage in stages], axis=0)


def standard_errors(variances: np.ndarray, index: pd.Index, estimate: np.ndarray) -> np.ndarray:
    """Return the roots of ``variances``, and NaN where there is no ``estimate``.

    Joint probabilities can give a negative variance, which gets NaN and a warning.
    """
    is_negative = variances < -((_ROUNDING * estimate) ** 2)
    if is_negative.any():
        warn(
            f"The variance estimate is negative for {listing(index[is_negative])}, so there is no "
            "standard error. Check joint_probs, or declare the design with weights= and without "
            "it, for a with-replacement variance.",
            VarianceWarning,
        )
    return np.where(is_negative | np.isnan(estimate), np.nan, np.sqrt(np.maximum(variances, 0)))
