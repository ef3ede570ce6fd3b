"""Replication schemes: how each replicate moves the weights of the clusters at every stage."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from surveymodels.design.replicates.hadamard import hadamard
from surveymodels.design.samples.stages import Stage
from surveymodels.design.weights.stack import SETS_AT_ONCE, Move, check_replicate_size
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.linalg.matrices import Matrix, blocks, indicator

_MOST_LATER = 1000  # replicates for the later stages; past this, strata share them


@dataclass(frozen=True)
class Scheme:
    moves: Sequence[Move]
    coefficients: np.ndarray  # of each replicate's squared deviation
    df: float
    name: str

    @property
    def description(self) -> str:
        return f"{self.name}, {len(self.coefficients):,} replicates"

    def __add__(self, other: Scheme) -> Scheme:
        """Return both sets of replicates, whose variances add."""

        def padded(move: Move, before: int, after: int) -> Move:
            above, below = (sparse.csr_array((n, move.amounts.shape[1])) for n in (before, after))
            parts = [above, sparse.csr_array(move.amounts), below]
            return Move(sparse.csr_array(sparse.vstack(parts, "csr")), move.groups)

        moves = [padded(move, 0, len(other.coefficients)) for move in self.moves]
        moves += [padded(move, len(self.coefficients), 0) for move in other.moves]
        return Scheme(
            moves, np.r_[self.coefficients, other.coefficients], self.df + other.df, self.name
        )


@dataclass(frozen=True)
class Level:
    """A stage that adds variance, with what its rule for lonely units makes of it."""

    stage: Stage
    inflation: float
    shifts: np.ndarray  # for each lonely unit to adjust: moves that total its gap to the mean

    @property
    def varying(self) -> np.ndarray:
        """The strata that have a variance of their own."""
        return (self.stage.size > 1) & (self.stage.fraction < 1) & (self.stage.reach > 0)

    def move(self, amounts: Matrix) -> Move:
        return Move(amounts, self.stage.cluster)


def levels_of(stages: Sequence[Stage], rule: str, weights: np.ndarray) -> list[Level]:
    found = []
    for depth, stage in enumerate(stages):
        inflation = stage.inflation(rule)
        size = stage.copies
        alone = np.flatnonzero(
            stage.lonely[stage.stratum] & (stage.copies > 0) & (rule == "adjust")
        )
        if depth and alone.size:
            size = np.bincount(cast(np.ndarray, stage.cluster), weights * stage.freq, len(size))
            if np.isfinite(borrowed := stage.borrowing(weights)):
                inflation = borrowed
                alone = alone[:0]
        check_replicate_size(len(alone), len(size))
        shifts = -(size[alone] / size.sum())[:, None] * np.ones(len(size))
        shifts[np.arange(len(alone)), alone] += 1
        level = Level(stage, inflation, shifts * np.sqrt(stage.unsampled[alone])[:, None])
        if level.varying.any() or (depth and alone.size):
            found.append(level)
    if not found:
        raise SurveyError("No stratum has two PSUs and some unsampled: nothing to replicate.")
    return found


def check_rho(rho: float) -> None:
    if not 0 <= rho < 1:
        raise SurveyError(f"rho={rho} must be at least 0 and below 1.")


def _damped(moves: Sequence[Move], most: float) -> tuple[list[Move], float]:
    """Go as far as ``most`` along the moves, but turn no weight negative; return the share gone."""
    if len(moves) == 1:
        lowest = moves[0].amounts.min()
    else:
        rows = np.unique(cast(np.ndarray, moves[-1].groups), return_index=True)[1]
        sets = blocks(moves[0].amounts.shape[0], SETS_AT_ONCE)
        lowest = min(np.sum([move.by_row(at, rows) for move in moves], axis=0).min() for at in sets)
    step = min(most, 1 / max(-lowest, 1e-300))
    step = most if step > most * (1 - 1e-12) else step
    return [Move(move.amounts * step, move.groups) for move in moves], step


def _centred(stage: Stage, amounts: np.ndarray) -> np.ndarray:
    """Make the moves in each stratum add to zero, which unequal probabilities upset."""
    if stage.probability is None:
        return amounts
    sums = amounts @ indicator(stage.stratum, len(stage.size), stage.copies)
    return amounts - (sums / np.maximum(stage.size, 1))[..., stage.stratum]


def _made_up(stage: Stage, wanted: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Return the factor that gives each stratum's moves back the squares that centring took."""
    wanted, left = (np.bincount(stage.stratum, stage.copies * each) for each in (wanted, left))
    return np.sqrt(np.divide(wanted, left, np.ones(len(left)), where=left > 0))[stage.stratum]


def _delete_one(level: Level, name: str) -> Scheme:
    """A row that stands for several PSUs needs only one replicate."""
    stage = level.stage
    deleted = np.flatnonzero(level.varying[stage.stratum] & (stage.copies > 0))
    stratum = stage.stratum[deleted]
    copies = stage.copies[deleted]
    size = stage.size[stratum]
    raised = Move(indicator(stratum, len(stage.size), 1 / (size - 1)), stage.row_stratum)
    removed = level.move(indicator(deleted, len(stage.stratum), -size / (size - 1) / copies))
    coefficients = copies * stage.unsampled[deleted] * (size - 1) / size * level.inflation
    scheme = Scheme([raised, removed], coefficients, np.inf, name)
    if len(level.shifts):
        scheme += Scheme([level.move(-level.shifts)], np.ones(len(level.shifts)), 0, name)
    return scheme


def jackknife(levels: Sequence[Level], method: str) -> Scheme:
    """Delete one cluster at a time; for a later stage with very many, take half-samples."""
    found = [
        half_samples([level], 0.5, 2)
        if at and len(level.stage.stratum) > _MOST_LATER
        else _delete_one(level, method)
        for at, level in enumerate(levels)
    ]
    return functools.reduce(operator.add, found)


def _half_moves(level: Level) -> tuple[np.ndarray, float]:
    """Deal each stratum's clusters into two halves; return how each moves, and the furthest."""
    stage = level.stage
    ranked = np.argsort(stage.stratum, kind="stable")
    earlier = np.empty(len(ranked))
    earlier[ranked] = np.cumsum(stage.copies[ranked]) - stage.copies[ranked]
    earlier -= (np.cumsum(stage.size) - stage.size)[stage.stratum]
    in_first = np.ceil((earlier + stage.copies) / 2) - np.ceil(earlier / 2)
    # Unequal halves move by unequal amounts, which keeps the variance of a total unbiased.
    odds = np.sqrt(np.maximum(stage.size // 2, 1) / np.maximum(np.ceil(stage.size / 2), 1))
    up = odds[stage.stratum]
    unsampled = np.sqrt(stage.unsampled) * level.varying[stage.stratum]
    move = (in_first * up - (stage.copies - in_first) / up) / np.maximum(stage.copies, 1)
    centred = _centred(stage, move * unsampled)
    if stage.probability is not None:
        centred *= _made_up(stage, (move * unsampled) ** 2, centred**2)
    return centred, float((unsampled / up).max())


def half_samples(levels: Sequence[Level], rho: float, least: int) -> Scheme:
    """Balanced half-samples, in which the strata of every stage have a column of signs each."""
    check_rho(rho)
    counts = [int(level.varying.sum()) + len(level.shifts) for level in levels]
    own = counts[0] if (levels[0].stage.reach == 1).all() else 0  # these never share a column
    columns = own + min(sum(counts) - own, _MOST_LATER)
    order = max(least, columns + 1)
    check_replicate_size(order, len(levels[-1].stage.stratum))
    signs = hadamard(order)[:, 1:].astype(float)
    moves = []
    start = 0
    furthest = 1e-300
    for level, count in zip(levels, counts, strict=True):
        places = start + np.arange(count)
        places = np.where(places < columns, places, own + (places - own) % max(columns - own, 1))
        strata = int(level.varying.sum())
        start = start + count
        column = np.append(places[:strata], 0)[
            np.where(level.varying, np.cumsum(level.varying) - 1, -1)
        ]
        move, reach = _half_moves(level)
        amounts = (
            signs[:, column[level.stage.stratum]] * move + signs[:, places[strata:]] @ level.shifts
        )
        moves.append(level.move(amounts * np.sqrt(level.inflation / levels[0].inflation)))
        furthest = max(furthest, reach)
    moves, step = _damped(moves, min(1 - rho, 1 / furthest))
    coefficients = np.full(len(signs), levels[0].inflation / (len(signs) * step**2))
    df = sum(int((level.varying & (level.stage.reach == 1)).sum()) for level in levels)
    return Scheme(moves, coefficients, df, "brr" if step == 1 else f"fay (rho {1 - step:.3g})")


def paired_jackknife(levels: Sequence[Level]) -> Scheme:
    """One replicate a stratum, in which one half takes the weight of the other."""
    level, *later = levels
    stage = level.stage
    move, furthest = _half_moves(level)
    place = np.where(level.varying, np.cumsum(level.varying) - 1, -1)
    paired = indicator(place[stage.stratum], int(level.varying.sum()), move).T
    amounts = sparse.csr_array(sparse.vstack([paired, sparse.csr_array(level.shifts)], "csr"))
    moves, step = _damped([level.move(amounts)], min(1, 1 / max(furthest, 1e-300)))
    coefficients = np.full(amounts.shape[0], level.inflation / step**2)
    scheme = Scheme(moves, coefficients, int(level.varying.sum()), "jk2")
    return scheme + half_samples(later, 0.5, 2) if later else scheme


def draw_bootstrap(level: Level, replicates: int, rng: np.random.Generator) -> np.ndarray:
    """Draw one cluster fewer than each stratum has, with replacement; a lonely one flips a coin."""
    stage = level.stage
    check_replicate_size(replicates, len(stage.stratum))
    draws = np.zeros((replicates, len(stage.stratum)), dtype=np.int32)
    ranked = np.argsort(stage.stratum, kind="stable")
    ends = np.cumsum(np.bincount(stage.stratum, minlength=len(stage.size)))
    for size, clusters in zip(stage.size, np.split(ranked, ends[:-1]), strict=True):
        if size > 1:
            shares = stage.copies[clusters] / size
            draws[:, clusters] = rng.multinomial(int(size) - 1, shares, replicates)
        elif size == 1:
            draws[:, clusters] = rng.integers(0, 2, (replicates, 1))
    return draws


def bootstrap(levels: Sequence[Level], draws: Sequence[np.ndarray], damps: bool = True) -> Scheme:
    """Rao and Wu's rescaled bootstrap, at every stage.

    A later stage's moves go with the root of how often the earlier ones drew its cluster, as
    in Preston's, so that the stages' variances add and few weights near zero are moved.
    """
    moves = []
    count = len(draws[0])
    earlier = None
    for level, drawn in zip(levels, draws, strict=True):
        stage = level.stage
        varying = level.varying[level.stage.stratum]
        size = stage.size[stage.stratum]
        rescaled = drawn * (size / np.maximum(size - 1, 1) / np.maximum(stage.copies, 1))
        rescaled = np.where(varying, rescaled, 1)
        amounts = _centred(stage, np.sqrt(stage.unsampled) * (rescaled - 1))
        if stage.probability is not None:
            wanted = stage.unsampled * (size - 1)
            lost = _centred(stage, np.sqrt(stage.unsampled))
            amounts *= _made_up(stage, wanted, wanted - lost**2)
        if earlier is not None:
            rows = np.unique(cast(np.ndarray, stage.cluster), return_index=True)[1]
            before = earlier.by_row(slice(None), rows)
            amounts = amounts * np.sqrt(before)
            rescaled = rescaled * before
        if len(level.shifts):
            amounts += (2 * drawn[:, level.shifts.argmax(axis=1)] - 1) @ level.shifts
        moves.append(level.move(amounts * np.sqrt(level.inflation / levels[0].inflation)))
        earlier = level.move(rescaled)
    moves, step = _damped(moves, 1) if damps else (moves, 1)
    coefficients = np.full(count, levels[0].inflation / ((count - 1) * step**2))
    return Scheme(moves, coefficients, count - 1, "bootstrap")


def of_kernel(
    kernel: np.ndarray, name: str, signs: Callable[[int], np.ndarray], most: float
) -> Scheme:
    """Fay's replicates for any quadratic form: ``signs`` combines the roots of its kernel."""
    values, vectors = np.linalg.eigh(kernel)
    if values[0] < -1e-6 * values[-1]:
        warn(
            "joint_probs can give a negative variance, which replicates cannot. They leave that "
            "part out, and so give larger standard errors than linearization.",
            VarianceWarning,
        )
    keep = values > 1e-12 * values[-1]
    roots = (vectors[:, keep] * np.sqrt(values[keep])).T
    roots *= np.sign(roots[np.arange(len(roots)), np.abs(roots).argmax(axis=1)])[:, None]
    combinations = signs(len(roots))
    moves, step = _damped([Move(combinations @ roots, None)], most)
    uses = (combinations**2).sum() / len(roots)
    return Scheme(moves, np.full(len(combinations), 1 / (uses * step**2)), len(combinations), name)
