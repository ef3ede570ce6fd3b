"""Replication schemes: how each replicate moves the weights of the clusters at every stage.

A replicate's weight is the full sample's times 1 plus its *moves*. Each scheme chooses moves and
coefficients so that the replicate variance of a total is, or has as its mean, the linearized one.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from surveymodels.design.replicates.hadamard import hadamard
from surveymodels.design.samples.stages import LonelyRule, Stage
from surveymodels.design.weights.stack import SETS_AT_ONCE, Move, check_replicate_size
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.linalg.matrices import Matrix, blocks, indicator

DEFAULT_RHO = 0.5  # Fay's coefficient, where the user gives none
_MOST_LATER_REPLICATES = 1000  # bounds the size for later stages; past it, strata share replicates
_ROUNDING = 1e-12  # a step so near the one asked for is that one, so that BRR keeps its name
_TINY = 1e-300  # keeps a quotient finite where nothing moves down
_MOST_PAIRED = 0.1  # of the PSUs; past it, what cancels takes over 5% off a standard error
# A kernel's eigenvalues, over its largest:
_NEGATIVE_EIGENVALUE = -1e-6  # one below this is not due to rounding in the probabilities
_ZERO_EIGENVALUE = 1e-12  # one below this gets no replicate


@dataclass(frozen=True)
class Scheme:
    """Replicates, as moves of the full-sample weights, and how they give a variance."""

    moves: Sequence[Move]  # each has a row for every replicate, and they add
    coefficients: np.ndarray  # of each replicate's squared deviation
    df: float  # the most degrees of freedom that they can give
    name: str
    copies: np.ndarray | None = None  # how many identical replicates each stands for, if not 1

    @property
    def multiplicities(self) -> np.ndarray:
        return np.ones(len(self.coefficients)) if self.copies is None else self.copies

    @property
    def description(self) -> str:
        return f"{self.name}, {len(self.coefficients):,} replicates"

    def __add__(self, other: Scheme) -> Scheme:
        """Return both sets of replicates, whose variances add."""
        moves = [_padded(move, 0, len(other.coefficients)) for move in self.moves]
        moves += [_padded(move, len(self.coefficients), 0) for move in other.moves]
        coefficients = np.r_[self.coefficients, other.coefficients]
        copies = np.r_[self.multiplicities, other.multiplicities]
        return Scheme(moves, coefficients, self.df + other.df, self.name, copies)


def _padded(move: Move, n_before: int, n_after: int) -> Move:
    """Return a move with replicates before and after it in which it does nothing."""
    n_groups = move.amounts.shape[1]
    before = sparse.csr_array((n_before, n_groups))
    after = sparse.csr_array((n_after, n_groups))
    amounts = sparse.vstack([before, sparse.csr_array(move.amounts), after], "csr")
    return Move(sparse.csr_array(amounts), move.groups)


@dataclass(frozen=True)
class VaryingStage:
    """A stage that adds variance, with what the rule for lonely units makes of it."""

    stage: Stage
    inflation: float  # of its variance, to stand in for that of the lonely strata
    # Lonely units to adjust, by clusters. A row moves a total by that unit's gap to the mean.
    lonely_moves: np.ndarray

    @property
    def has_variance(self) -> np.ndarray:
        """Marks the strata that add variance and have the two clusters to estimate it."""
        stage = self.stage
        return (stage.n_clusters > 1) & (stage.fraction < 1) & (stage.earlier_fraction > 0)

    @property
    def n_strata(self) -> int:
        """The number of strata that have a variance."""
        return int(self.has_variance.sum())

    @property
    def stratum_numbers(self) -> np.ndarray:
        """Each stratum's place among those that have a variance; -1 for the others."""
        return np.where(self.has_variance, np.cumsum(self.has_variance) - 1, -1)

    def move(self, amounts: Matrix) -> Move:
        """Return the move of this stage's clusters by ``amounts``, replicates by clusters."""
        return Move(amounts, self.stage.cluster)


def varying_stages(
    stages: Sequence[Stage], lonely_psu: LonelyRule, unit_weights: np.ndarray
) -> list[VaryingStage]:
    """Return the stages that replicates must cover, in order; raise if there are none."""
    kept = []
    for depth, stage in enumerate(stages):
        is_later = depth > 0
        varying = _with_lonely_rule(stage, lonely_psu, unit_weights if is_later else None)
        if varying.has_variance.any() or (is_later and len(varying.lonely_moves) > 0):
            kept.append(varying)
    if not kept:
        raise SurveyError("No stratum has two PSUs and some unsampled: nothing to replicate.")
    return kept


def _with_lonely_rule(
    stage: Stage, lonely_psu: LonelyRule, unit_weights: np.ndarray | None
) -> VaryingStage:
    """Treat lonely units as :meth:`Stage.formulas` does, which has the same arguments."""
    inflation = stage.averaging_inflation(lonely_psu)
    no_units = np.empty(0, np.intp)
    lonely = no_units
    if lonely_psu == "adjust":
        lonely = np.flatnonzero(stage.is_lonely[stage.stratum] & (stage.copies > 0))

    cluster_size = stage.copies
    if unit_weights is not None and lonely.size:
        cluster_size = stage.cluster_weights(unit_weights)
        borrowing = stage.borrowing_inflation(unit_weights)
        if np.isfinite(borrowing):
            inflation = borrowing
            lonely = no_units

    remedy = "Merge the strata that have a single unit, or linearize."
    check_replicate_size(len(lonely), len(cluster_size), remedy)
    share = cluster_size[lonely] / cluster_size.sum()
    gaps = -share[:, None] * np.ones(len(cluster_size))
    gaps[np.arange(len(lonely)), lonely] += 1
    return VaryingStage(stage, inflation, gaps * np.sqrt(stage.fpc_factor[lonely])[:, None])


def shortened(moves: Sequence[Move], max_step: float) -> tuple[list[Move], float]:
    """Return the moves times the longest step that turns no weight negative, and that step.

    The step is at most ``max_step``. A scheme divides its coefficients by the step's square.
    """
    if len(moves) == 1:
        lowest = moves[0].amounts.min()
    else:
        rows = first_rows(moves[-1].groups)  # the last stage's clusters lie within all the others
        lowest = min(
            np.sum([move.by_row(replicates, rows) for move in moves], axis=0).min()
            for replicates in blocks(moves[0].amounts.shape[0], SETS_AT_ONCE)
        )
    step = min(max_step, 1 / max(-lowest, _TINY))
    if step > max_step * (1 - _ROUNDING):
        step = max_step
    return [Move(move.amounts * step, move.groups) for move in moves], step


def first_rows(cluster: np.ndarray | None) -> np.ndarray:
    """Return the first row of each cluster, given the cluster of each row."""
    _, rows = np.unique(cast(np.ndarray, cluster), return_index=True)
    return rows


def check_rho(rho: float) -> None:
    if not 0 <= rho < 1:
        raise SurveyError(f"rho={rho} must be at least 0 and below 1.")


def jackknife(stages: Sequence[VaryingStage], name: str) -> Scheme:
    """Return the delete-one-cluster jackknife; a later stage with very many gets half-samples.

    See "Replicate weights", docs/formulas.md.
    """
    schemes = []
    for depth, varying in enumerate(stages):
        if depth > 0 and len(varying.stage.stratum) > _MOST_LATER_REPLICATES:
            schemes.append(half_samples([varying], DEFAULT_RHO))
        else:
            schemes.append(_delete_one(varying, name))
    return functools.reduce(operator.add, schemes)


def _delete_one(varying: VaryingStage, name: str) -> Scheme:
    """Return one stage's jackknife: each replicate raises a stratum and takes one cluster out.

    A row that stands for several identical PSUs needs only one replicate, counted that often.
    """
    stage = varying.stage
    deleted = np.flatnonzero(varying.has_variance[stage.stratum] & (stage.copies > 0))
    stratum = stage.stratum[deleted]
    copies = stage.copies[deleted]
    size = stage.n_clusters[stratum]

    raising = Move(
        indicator(stratum, len(stage.n_clusters), 1 / (size - 1)), stage.by_row(stage.stratum)
    )
    removing = varying.move(indicator(deleted, len(stage.stratum), -size / (size - 1) / copies))
    coefficients = copies * stage.fpc_factor[deleted] * (size - 1) / size * varying.inflation
    scheme = Scheme([raising, removing], coefficients, df=np.inf, name=name, copies=copies)

    n_lonely = len(varying.lonely_moves)
    if n_lonely:
        scheme += Scheme([varying.move(-varying.lonely_moves)], np.ones(n_lonely), df=0, name=name)
    return scheme


def half_samples(stages: Sequence[VaryingStage], rho: float, min_replicates: int = 2) -> Scheme:
    """Return balanced half-samples: BRR, or Fay's method if ``rho`` is above 0.

    Every stratum of every stage, and every lonely unit to adjust, has a column of signs from a
    Hadamard matrix, which says which half gains weight in each replicate.

    See "Replicate weights", docs/formulas.md.
    """
    check_rho(rho)
    columns_by_stage, n_columns = _sign_columns(stages)
    min_order = max(min_replicates, n_columns + 1)
    check_replicate_size(min_order, len(stages[-1].stage.stratum))
    signs = hadamard(min_order)[:, 1:].astype(float)  # replicates by columns

    moves = []
    largest_move = _TINY
    for varying, columns in zip(stages, columns_by_stage, strict=True):
        stratum_columns, lonely_columns = np.split(columns, [varying.n_strata])
        # A stratum without variance does not move, so any column will do for it.
        stratum_column = np.append(stratum_columns, 0)[varying.stratum_numbers]
        cluster_moves, largest_in_stage = _moves_of_halves(varying)
        amounts = signs[:, stratum_column[varying.stage.stratum]] * cluster_moves
        amounts += signs[:, lonely_columns] @ varying.lonely_moves
        moves.append(varying.move(amounts * np.sqrt(varying.inflation / stages[0].inflation)))
        largest_move = max(largest_move, largest_in_stage)

    moves, step = shortened(moves, min(1 - rho, 1 / largest_move))
    coefficients = np.full(len(signs), stages[0].inflation / (len(signs) * step**2))
    df = sum(_count_first_sampled_strata(varying) for varying in stages)
    name = "brr" if step == 1 else f"fay (rho {1 - step:.3g})"
    return Scheme(moves, coefficients, df, name)


def _sign_columns(stages: Sequence[VaryingStage]) -> tuple[list[np.ndarray], int]:
    """Return the column of signs for each stage's strata, then its lonely units; and their number.

    The strata of the first stage that is sampled never share a column. Those of later stages do,
    in turn, if they are very many.
    """
    counts = [varying.n_strata + len(varying.lonely_moves) for varying in stages]
    n_unshared = counts[0] if (stages[0].stage.earlier_fraction == 1).all() else 0
    n_shared = min(sum(counts) - n_unshared, _MOST_LATER_REPLICATES)
    columns = np.arange(sum(counts))
    columns[n_unshared:] = n_unshared + (columns[n_unshared:] - n_unshared) % max(n_shared, 1)
    return np.split(columns, np.cumsum(counts)[:-1]), n_unshared + n_shared


def _count_first_sampled_strata(varying: VaryingStage) -> int:
    return int((varying.has_variance & (varying.stage.earlier_fraction == 1)).sum())


def _moves_of_halves(varying: VaryingStage) -> tuple[np.ndarray, float]:
    """Deal each stratum's clusters alternately into two halves.

    Return each cluster's move when the first half gains, and the largest move of any half.
    """
    stage = varying.stage
    _warn_if_copies_cancel(varying)
    by_stratum = np.argsort(stage.stratum, kind="stable")
    n_before = np.empty(len(by_stratum))  # the sampled clusters before each one in its stratum
    n_before[by_stratum] = np.cumsum(stage.copies[by_stratum]) - stage.copies[by_stratum]
    n_before -= (np.cumsum(stage.n_clusters) - stage.n_clusters)[stage.stratum]
    copies_in_first = np.ceil((n_before + stage.copies) / 2) - np.ceil(n_before / 2)
    copies_in_second = stage.copies - copies_in_first

    # Unequal halves move by unequal amounts, which keeps the variance of a total unbiased.
    first_size = np.maximum(np.ceil(stage.n_clusters / 2), 1)
    second_size = np.maximum(stage.n_clusters // 2, 1)
    gain = np.sqrt(second_size / first_size)[stage.stratum]  # the second half loses 1 / gain
    root_fpc = np.where(varying.has_variance[stage.stratum], np.sqrt(stage.fpc_factor), 0)
    moves = (copies_in_first * gain - copies_in_second / gain) / np.maximum(stage.copies, 1)
    moves *= root_fpc

    if stage.probability is not None:
        centred = _centred(stage, moves)
        moves = centred * _restoring_factor(stage, moves**2, centred**2)
    return moves, float((root_fpc / gain).max())


def _warn_if_copies_cancel(varying: VaryingStage) -> None:
    """Warn if many PSUs have an identical copy in the other half, so that neither moves a total."""
    copies = varying.stage.copies[varying.has_variance[varying.stage.stratum]]
    n_paired = (copies - copies % 2).sum()
    if n_paired > _MOST_PAIRED * copies.sum():
        warn(
            f"Half-samples put the identical units of a row with freq= in opposite halves, where "
            f"{n_paired:,.0f} of the {copies.sum():,.0f} units cancel, so standard errors are too "
            "small. Use the jackknife or the bootstrap.",
            VarianceWarning,
        )


def paired_jackknife(stages: Sequence[VaryingStage]) -> Scheme:
    """Return JK2: one replicate a stratum, in which one half takes the weight of the other.

    Later stages get half-samples.

    See "Replicate weights", docs/formulas.md.
    """
    first, *later = stages
    cluster_moves, largest_move = _moves_of_halves(first)
    replicate = first.stratum_numbers[first.stage.stratum]  # in which each cluster moves
    of_strata = indicator(replicate, first.n_strata, cluster_moves).T
    of_lonely = sparse.csr_array(first.lonely_moves)
    amounts = sparse.csr_array(sparse.vstack([of_strata, of_lonely], "csr"))

    moves, step = shortened([first.move(amounts)], min(1, 1 / max(largest_move, _TINY)))
    coefficients = np.full(amounts.shape[0], first.inflation / step**2)
    scheme = Scheme(moves, coefficients, df=first.n_strata, name="jk2")
    return scheme + half_samples(later, DEFAULT_RHO) if later else scheme


def draw_bootstrap(stage: Stage, n_replicates: int, rng: np.random.Generator) -> np.ndarray:
    """Return how often each cluster is drawn, replicates by clusters.

    A stratum draws one cluster fewer than it has, with replacement. A lonely one flips a coin.
    """
    check_replicate_size(n_replicates, len(stage.stratum))
    draws = np.zeros((n_replicates, len(stage.stratum)), dtype=np.int32)
    by_stratum = np.argsort(stage.stratum, kind="stable")
    ends = np.cumsum(np.bincount(stage.stratum, minlength=len(stage.n_clusters)))
    for size, clusters in zip(stage.n_clusters, np.split(by_stratum, ends[:-1]), strict=True):
        if size > 1:
            shares = stage.copies[clusters] / size
            draws[:, clusters] = rng.multinomial(int(size) - 1, shares, n_replicates)
        elif size == 1:
            draws[:, clusters] = rng.integers(0, 2, (n_replicates, 1))
    return draws


def bootstrap(
    stages: Sequence[VaryingStage], draws: Sequence[np.ndarray], *, shorten: bool = True
) -> Scheme:
    """Return Rao and Wu's rescaled bootstrap, from each stage's :func:`draw_bootstrap`.

    A later stage's moves go with the root of how often the earlier ones drew its cluster, as
    in Preston's, so that the stages' variances add and few weights near zero are moved.

    See "Replicate weights", docs/formulas.md.
    """
    moves = []
    earlier_draws = None  # the product of the earlier stages' rescaled draws
    for varying, stage_draws in zip(stages, draws, strict=True):
        rescaled = _rescaled_draws(varying, stage_draws)
        amounts = _bootstrap_amounts(varying.stage, rescaled)
        if earlier_draws is not None:
            of_parent = earlier_draws.by_row(slice(None), first_rows(varying.stage.cluster))
            amounts = amounts * np.sqrt(of_parent)
            rescaled = rescaled * of_parent
        if len(varying.lonely_moves):
            lonely = varying.lonely_moves.argmax(axis=1)
            signs = 2 * stage_draws[:, lonely] - 1
            amounts += signs @ varying.lonely_moves
        moves.append(varying.move(amounts * np.sqrt(varying.inflation / stages[0].inflation)))
        earlier_draws = varying.move(rescaled)

    step = 1.0
    if shorten:
        moves, step = shortened(moves, step)
    n_replicates = len(draws[0])
    coefficients = np.full(n_replicates, stages[0].inflation / ((n_replicates - 1) * step**2))
    return Scheme(moves, coefficients, df=n_replicates - 1, name="bootstrap")


def _rescaled_draws(varying: VaryingStage, draws: np.ndarray) -> np.ndarray:
    """Return the draws, replicates by clusters, scaled to a mean of 1."""
    stage = varying.stage
    size = stage.n_clusters[stage.stratum]
    rescaled = draws * (size / np.maximum(size - 1, 1) / np.maximum(stage.copies, 1))
    return np.where(varying.has_variance[stage.stratum], rescaled, 1)


def _bootstrap_amounts(stage: Stage, rescaled: np.ndarray) -> np.ndarray:
    """Return one stage's moves, replicates by clusters, from its rescaled draws."""
    root_fpc = np.sqrt(stage.fpc_factor)
    amounts = root_fpc * (rescaled - 1)
    if stage.probability is None:
        return amounts
    amounts = _centred(stage, amounts)
    # Summed over a stratum, these are n - 1 times the moves' expected squares.
    squares = stage.fpc_factor * (stage.n_clusters[stage.stratum] - 1)
    centred_squares = squares - _centred(stage, root_fpc) ** 2
    amounts *= _restoring_factor(stage, squares, centred_squares)
    return amounts


def _centred(stage: Stage, amounts: np.ndarray) -> np.ndarray:
    """Make the moves in each stratum add to zero, which unequal probabilities upset."""
    sums = amounts @ indicator(stage.stratum, len(stage.n_clusters), stage.copies)
    return amounts - (sums / np.maximum(stage.n_clusters, 1))[..., stage.stratum]


def _restoring_factor(stage: Stage, squares: np.ndarray, centred_squares: np.ndarray) -> np.ndarray:
    """Return the factor, one a cluster, that gives a stratum back the squares centring took."""
    before = np.bincount(stage.stratum, stage.copies * squares)
    after = np.bincount(stage.stratum, stage.copies * centred_squares)
    return np.sqrt(np.divide(before, after, np.ones(len(after)), where=after > 0))[stage.stratum]


def from_kernel(
    kernel: np.ndarray, name: str, make_signs: Callable[[int], np.ndarray], max_step: float
) -> Scheme:
    """Return Fay's replicates for any quadratic form, whose ``kernel`` is rows by rows.

    The kernel's roots are its eigenvectors, each times the root of its eigenvalue. Given their
    number, ``make_signs`` returns how each replicate combines them, replicates by roots.

    See "Replicate weights", docs/formulas.md.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(kernel)
    if eigenvalues[0] < _NEGATIVE_EIGENVALUE * eigenvalues[-1]:
        warn(
            "joint_probs can give a negative variance, which replicates cannot. They leave that "
            "part out, and so give larger standard errors than linearization.",
            VarianceWarning,
        )
    is_positive = eigenvalues > _ZERO_EIGENVALUE * eigenvalues[-1]
    roots = (eigenvectors[:, is_positive] * np.sqrt(eigenvalues[is_positive])).T
    # An eigenvector's sign is arbitrary, so make each root's largest entry positive.
    largest_entries = roots[np.arange(len(roots)), np.abs(roots).argmax(axis=1)]
    roots *= np.sign(largest_entries)[:, None]

    signs = make_signs(len(roots))
    moves, step = shortened([Move(signs @ roots, None)], max_step)
    uses_of_a_root = (signs**2).sum() / len(roots)
    coefficients = np.full(len(signs), 1 / (uses_of_a_root * step**2))
    return Scheme(moves, coefficients, df=len(signs), name=name)
