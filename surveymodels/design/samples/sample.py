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
from surveymodels.design.variance.degrees import CovarianceParts, degrees_of
from surveymodels.design.variance.extra_variance import Extras, joined
from surveymodels.design.variance.formulas import CentredSquares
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


class Sample:
    """The rows and weights of a design. Estimators use nothing else of it."""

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

    def __len__(self) -> int:
        return len(self.table)

    @property
    def weights(self) -> np.ndarray:
        """The full-sample weights, times each row's frequency."""
        return self.stack.full

    @cached_property
    def active(self) -> np.ndarray:
        """The rows with weight, in the sample or in any replicate."""
        return self.stack.with_weight()

    @cached_property
    def df(self) -> int:
        return int(self.degrees(indicator(np.where(self.active, 0, -1), 1))[0])

    @property
    def repeats(self) -> np.ndarray | None:
        """The frequencies, unless they are all 1."""
        return self.freq if (self.freq != 1).any() else None

    def per_unit(self, weights: np.ndarray) -> np.ndarray:
        return weights / np.maximum(self.freq, 1)

    def after(self, step: Step) -> Self:
        """Return the sample with a step applied to its weights and every replicate."""
        new = copy.copy(self)
        new.stack = step.applied(self.stack)
        for cached in ("active", "df"):
            vars(new).pop(cached, None)
        change = AppliedStep(
            step,
            before=self.weights.copy(),
            after=new.weights.copy(),
            counts=self.freq,
            sampled_fraction=self.sampled_fraction,
            is_replicated=self.stack.sets > 1,
            survey=self.origin,
            earlier_selections=sum(each.step.selection is not None for each in self.history),
        )
        new.history = (*self.history, change)
        if step.selection is not None and self.sampled_fraction.any():
            new.sampled_fraction = self.sampled_fraction * step.chance(change)
        return new

    @property
    def declared_fraction(self) -> np.ndarray:
        """``sampled_fraction`` before any further selection, such as by response."""
        return self.history[0].sampled_fraction if self.history else self.sampled_fraction

    def selection(self, chosen: np.ndarray) -> PoissonSelection:
        """Tell whether rows were chosen one by one or, as the data show, in whole clusters."""
        rows = self.freq * self.active
        later = np.ones(len(self))
        found = PoissonSelection(None, later)
        for stage in reversed(self.stages):
            if stage.cluster is not None:
                size, taken = (np.bincount(stage.cluster, n) for n in (rows, rows * chosen))
                if ((taken > 0) & (taken < size)).any():
                    break
                if (size[taken == 0] > 1).any():
                    found = PoissonSelection(stage.clusters, later)
            later = later * stage.by_row(stage.cluster_fraction)
        return found

    def total(self, columns: Matrix, *, on_counts: bool = False) -> Statistic:
        """Return the weighted, or the counted, total of each column of a sparse matrix."""
        values = self.stack.totals(columns, on_counts=on_counts)
        return Statistic(values, lambda: Influence(InfluenceTerm(columns, on_counts=on_counts)))

    def complete(
        self, missing: dict[object, np.ndarray], left: str, *, quietly: bool = False
    ) -> tuple[np.ndarray, str]:
        """Return the active rows with nothing missing, and a report of the others."""
        keep = self.active.copy()
        counts = {}
        for name, rows in missing.items():
            if rows.any():
                counts[name] = self.freq[rows & self.active].sum()
                keep &= ~rows
        dropped = self.freq[self.active & ~keep].sum()
        if not dropped:
            return keep, ""
        causes = ", ".join(f"{name!r}: {count:,.0f}" for name, count in counts.items() if count)
        report = f"{counted(dropped, 'row')} with a missing value ({causes}) left {left}"
        report += ", not the design."
        if keep.any() and not quietly:
            warn(report, MissingDataWarning)
        return keep, report

    @property
    def _mean_fraction(self) -> float:
        weights = self.weights**2 / np.maximum(self.freq, 1)
        return float(np.average(self.declared_fraction, weights=weights))

    def warn_if_fpc_hides_response(self) -> None:
        """Warn if the fpc is large, since it shrinks the variance due to nonresponse too."""
        if (average := self._mean_fraction) > 0.1:
            warn(
                f"The fpc (about {average:.0%} sampled) also shrinks the variance due to "
                "nonresponse, so standard errors may be too small. Leave fpc out to be safe.",
                VarianceWarning,
            )

    @property
    def has_variance_beyond_weights(self) -> bool:
        """Whether a step adds variance that exported replicate weights would not carry."""
        steps = [change.step for change in self.history]
        return any(step.adds_variance or (step.controls and step.controls.extras) for step in steps)

    def warn_if_weights_fall_short(self) -> None:
        """Warn that exported replicates would leave out a sizeable part of the variance."""
        steps = [change.step for change in self.history]
        short = [step for step in steps if step.controls and step.controls.extras]
        if self._mean_fraction > 0.1:
            short += [step for step in steps if step.adds_variance]
        if short and self.stack.sets > 1:
            warn(
                f"These replicate weights leave out variance that is added here for "
                f"{listing(step.description for step in short)}: that of another survey's totals, "
                "or of a selection under a large fpc. Leave fpc out to export conservative ones.",
                VarianceWarning,
            )

    def with_table(self, table: Table) -> Self:
        new = copy.copy(self)
        new.table = table
        return new

    def without_steps(self) -> Self:
        """Return the engine for statistics that :meth:`before_steps` has returned."""
        new = copy.copy(self)
        new.history = ()
        return new

    def before_steps(self, statistic: Statistic) -> Statistic:
        """Return a statistic as a function of the base weights, with what the steps add."""

        @functools.cache
        @np.errstate(all="ignore")  # a property, such as df, can be the first to ask
        def pulled_back() -> tuple[Influence, Extras]:
            influence = statistic.influence()
            extras = statistic.extras
            direct = Influence()
            for change in reversed(self.history):
                step = change.step
                at = (influence, statistic.size, change)
                if step.adds_variance:
                    extras = joined(extras, step.extra_variance(*at))
                if step.controls is not None:  # they depend on the base weights directly
                    slopes = sparse.csr_array(step.control_slopes(*at))
                    moved = step.controls.mapped(Transformation(slopes))
                    direct = direct + moved.influence()
                    extras = joined(extras, moved.extras)
                influence = step.pull_back(*at)
            return influence + direct, extras

        adds = self.has_variance_beyond_weights
        extras = pulled_back()[1] if adds else statistic.extras
        return Statistic(statistic.values, lambda: pulled_back()[0], extras)

    def linear(self, estimate: np.ndarray, influence: Influence) -> Statistic:
        """Return the statistic with this influence, taken as linear in the replicate weights."""
        return Statistic(self.stack.linear(estimate, influence), lambda: influence)

    def under_model(self, statistic: Statistic) -> Statistic:
        """Add the share of each unit's own noise that the fpc removes, as a prediction needs."""
        if not self.sampled_fraction.any():
            return statistic
        formula = CentredSquares.of_rows(self.freq, self.sampled_fraction)
        terms = statistic.influence().scaled(self.per_unit(self.weights))
        extra = SelectionVariance.of(formula, terms, len(self), statistic.size)
        return statistic.with_extras({SampledOutcomes(self.origin): extra})

    def variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        base = self.before_steps(statistic)
        extra = sum(extra.variances() for extra in base.extras.values())
        return self.design_variances(base, index) + extra

    def covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        base = self.before_steps(statistic)
        extra = sum(extra.covariance() for extra in base.extras.values())
        return self.design_covariance(base, index) + extra

    def degrees_of(
        self, statistic: Statistic, design_df: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """Return the degrees of freedom, which other surveys and imputations change."""
        return degrees_of(self.before_steps(statistic).extras, self.origin, design_df, variances)

    def covariance_parts(self, statistic: Statistic, df: float | None = None) -> CovarianceParts:
        """``df`` replaces the design's degrees of freedom, as by those of a domain."""
        extras = self.before_steps(statistic).extras
        return CovarianceParts.of(extras, self.origin, self.df if df is None else df)

    def joint_df(self, statistic: Statistic, cov: np.ndarray) -> float:
        """Return the degrees of freedom of a test of all of a statistic, with its covariance."""
        return self.covariance_parts(statistic).joint_degrees(cov)

    def shares_variance_with(self, other: Sample) -> bool:
        """Tell whether two samples of the same data have the same design and base weights."""
        if self.origin is other.origin:
            return True
        ours = self.origin
        theirs = other.origin
        if type(self) is not type(other) or not np.array_equal(ours.weights, theirs.weights):
            return False
        return np.array_equal(self._signature(), other._signature())

    def psus(self) -> np.ndarray:
        """Return the PSU of each row; of a certainty PSU, the unit that was drawn within it."""
        found = np.arange(len(self))
        for stage in reversed(self.stages):
            if stage.cluster is not None:
                is_drawn = stage.by_row(stage.cluster_fraction < 1)
                found = np.where(is_drawn, found.max() + 1 + stage.cluster, found)
        return pd.factorize(found)[0]

    def _signature(self) -> np.ndarray:
        """Return numbers that differ between two designs of the same rows and weights."""
        raise NotImplementedError

    def degrees(self, membership: Matrix) -> np.ndarray:
        """Return the degrees of freedom of the rows in each column of a sparse matrix."""
        raise NotImplementedError

    def design_variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        """Return the design's part of the variance of a function of the base weights."""
        raise NotImplementedError

    def design_covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        raise NotImplementedError


def _sampled_fraction(stages: Sequence[Stage], length: int) -> np.ndarray:
    if not stages or not stages[0].fraction.any():
        return np.broadcast_to(0.0, length)
    return np.prod([stage.by_row(stage.cluster_fraction) for stage in stages], axis=0)


def standard_errors(variances: np.ndarray, index: pd.Index, size: np.ndarray) -> np.ndarray:
    """Take roots. Joint probabilities can give a negative variance, which has none."""
    negative = variances < -((1e-6 * size) ** 2)
    if negative.any():
        warn(
            f"The variance estimate is negative for {listing(index[negative])}, so there is no "
            "standard error. Check joint_probs, or leave it out for a with-replacement variance.",
            VarianceWarning,
        )
    return np.where(negative | np.isnan(size), np.nan, np.sqrt(np.maximum(variances, 0)))
