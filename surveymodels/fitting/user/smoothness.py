"""Finding kinks in a user's likelihood, or jumps in an estimating equation: the same fault.

The sandwich takes the slope of the score at one point for its slope over the few standard errors
in which estimates vary. That fails if the rows' scores get there by jumps.

Along a line, a row's *change* is that of its score over one cell of a grid: a first difference of
an equation, or a second difference of a likelihood. A *spike* is the part of a change that lies
outside the changes two cells to either side.

See "Kinks and jumps", docs/formulas.md.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

from surveymodels.fitting.user.differences import Function

# The grid.
_LEAST_STEP = 1e-8  # of a parameter; where rows are fitted exactly, less would show only rounding
_LEAST_REACH = 1.5  # standard errors
_CELLS_IN_REACH = 4
_CELLS_EACH_WAY = 8
_MOST_EXTENSIONS = 25
_LEAST_EXTENSION = 1.25
_GREATEST_EXTENSION = 4  # the score may be flat for a way, and then steep

# Spikes, as shares of the change in the total score.
_WORTH_A_LOOK = 1e-3  # along a mixture of all the parameters, which dilutes those of one
_MATERIAL = 0.1  # a standard error that misses them is out by as much
_DOMINANT = 0.5
_BEYOND_CHANCE = 3  # standard deviations of a sum of spikes whose signs are random
_MISLEADING_SLOPE = 3  # the factor by which the slope at a point may differ from the grid's

# Closing in on one row's spike.
_HALVINGS = 7  # to about a 300th of a standard error: a narrower bend acts as a kink
_PERSISTS = 0.2  # the share of a spike that a jump in the score keeps, wherever it lies in a cell
_GROWS = 10  # a jump in the likelihood itself seems twice as steep at each halving
_ROUNDING = 1e-10  # a change under this share of the largest value may be rounding error
_ISOLATED = 0.1  # the most that is left a few cells away; rounding error is everywhere


class Roughness(IntEnum):
    """How far a function is from having a slope that gives a standard error."""

    SMOOTH = 0
    TOO_SHARP = 1  # its slope at a point is an accident of a few rows
    JUMPS = 2


class RowValues(NamedTuple):
    """A user's function around some parameters."""

    function: Function  # returns (rows, columns)
    order: Literal[1, 2]  # of the difference that is a change in the score
    params: np.ndarray
    weights: np.ndarray
    steps_along: Callable[[np.ndarray], np.ndarray]  # a short step for each of some axes

    def at(self, move: np.ndarray) -> np.ndarray:
        return self.function(self.params + move)

    def steps(self, axes: np.ndarray) -> np.ndarray:
        """Return a short step along each axis that is well above rounding error."""
        steps = self.steps_along(axes)
        least_lengths = _LEAST_STEP * np.abs(axes) @ np.abs(self.params)
        return steps * np.maximum(least_lengths / np.linalg.norm(steps, axis=1), 1)[:, None]

    def change(self, move: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """Return the rows' changes over a cell that is centred on ``params + move``."""
        offsets = np.arange(self.order + 1) - self.order / 2
        values = [self.at(move + offset * cell) for offset in offsets]
        return np.diff(values, self.order, axis=0)[0]


class _Spike(NamedTuple):
    """One row's spike in one column."""

    row: int
    column: int
    move: np.ndarray  # from the parameters to the centre of its cell
    size: float


class _Scan(NamedTuple):
    """Weighted sums over the rows and the cells of a grid. Each is (columns,)."""

    cell: np.ndarray  # (parameters,)
    cells: int
    change: np.ndarray
    unit: np.ndarray  # the change, or that of as many standard errors if it is more
    net_spikes: np.ndarray
    absolute_spikes: np.ndarray
    chance_sd: np.ndarray  # of the net spikes, if each row's had a random sign
    largest: list[_Spike]


def roughness(values: RowValues, mixed_axes: np.ndarray) -> Roughness:
    """Tell whether jumps in the rows' scores would spoil the error of some parameter.

    ``mixed_axes`` together move every parameter. One scan along their sum clears most functions.
    """
    steps = values.steps(mixed_axes)
    mixture = np.random.default_rng(0).uniform(0.5, 1, len(steps)) @ steps
    screen = _scan(values, mixture)
    if (screen.absolute_spikes <= _WORTH_A_LOOK * screen.unit).all():
        return Roughness.SMOOTH
    scans = (_scan(values, step) for step in values.steps(np.eye(len(mixture))))
    verdicts = (
        _judge_column(values, scan, column)
        for scan in scans
        for column in np.flatnonzero(scan.absolute_spikes > _MATERIAL * scan.unit).tolist()
    )
    return max(verdicts, default=Roughness.SMOOTH)


def has_kink_at_centre(values: RowValues) -> bool:
    """Tell whether some row has a kink within a short step of the parameters."""
    centre = np.zeros(len(values.params))
    rounding = _ROUNDING * np.abs(values.at(centre)).max()
    for cell in values.steps(np.eye(len(centre))):
        changes = values.change(centre, cell)[:, 0]
        row = int(np.abs(values.weights * changes).argmax())
        spike = _Spike(row, 0, centre, changes[row])
        if abs(spike.size) > rounding and _persistence(values, spike, cell) > _PERSISTS:
            return True
    return False


def _judge_column(values: RowValues, scan: _Scan, column: int) -> Roughness:
    """Judge the spikes of one column.

    Kinks of either sign that mostly cancel, as at the bend of a broken line, do no harm.
    """
    persistence = _persistence(values, scan.largest[column], scan.cell)
    if persistence > _GROWS:
        return Roughness.JUMPS

    net = abs(scan.net_spikes[column])
    is_dominant = net > _DOMINANT * scan.unit[column]
    is_systematic = net > max(
        _MATERIAL * scan.unit[column], _BEYOND_CHANCE * scan.chance_sd[column]
    )
    if persistence > _PERSISTS:
        return Roughness.JUMPS if is_dominant or is_systematic else Roughness.SMOOTH

    share = 2.0**-_HALVINGS
    at_centre = values.weights @ values.change(0 * scan.cell, share * scan.cell)[:, column]
    ratio = at_centre / share**values.order / (scan.change[column] / scan.cells)
    is_misleading = is_dominant and not 1 / _MISLEADING_SLOPE < ratio < _MISLEADING_SLOPE
    return Roughness.TOO_SHARP if is_misleading else Roughness.SMOOTH


def _reach(values: RowValues, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lengthen a step to at least ``_LEAST_REACH`` standard errors, as of independent rows.

    Over one standard error a total score changes by its own standard deviation, so this needs no
    derivative. Return the step and that deviation, (columns,); a likelihood's is per step.
    """
    weights = values.weights
    centre = values.at(0 * step)
    reach = step
    sd = np.zeros(centre.shape[1])
    for _ in range(_MOST_EXTENSIONS):
        if values.order == 1:
            before = values.at(-step / 2)
            after = values.at(step / 2)
        else:
            before = centre - values.at(-step)
            after = values.at(step) - centre
        if not np.isfinite(after - before).all():
            break
        reach = step
        sd = np.sqrt(weights**2 @ (before + after) ** 2) / 2
        standard_errors = (np.abs(weights @ (after - before)) / (sd + 1e-300)).max()
        if standard_errors >= _LEAST_REACH:
            break
        shortfall = _LEAST_REACH / (standard_errors + 1e-300)
        step = step * min(_LEAST_EXTENSION * shortfall, _GREATEST_EXTENSION)
    return reach, sd


def _scan(values: RowValues, step: np.ndarray) -> _Scan:
    """Add up the changes and the spikes along a grid; cells that are not finite are passed over."""
    weights = values.weights
    reach, sd = _reach(values, step)
    cell = reach / _CELLS_IN_REACH
    sd = sd / _CELLS_IN_REACH ** (values.order - 1)

    recent_values: deque[np.ndarray] = deque(maxlen=values.order + 1)
    recent_changes: deque[np.ndarray] = deque(maxlen=5)
    cells = 0
    change = np.zeros(len(sd))
    absolute_spikes = np.zeros(len(sd))
    row_spikes = np.zeros((len(weights), len(sd)))
    largest = [_Spike(0, column, cell, 0.0) for column in range(len(sd))]
    for position in range(-_CELLS_EACH_WAY, _CELLS_EACH_WAY + 1):
        recent_values.append(values.at(position * cell))
        if len(recent_values) > values.order:
            recent_changes.append(np.diff(np.array(recent_values), values.order, axis=0)[0])
        if len(recent_changes) < 5:
            continue
        left, _, middle, _, right = recent_changes
        spikes = middle - np.clip(middle, np.minimum(left, right), np.maximum(left, right))
        if not np.isfinite(spikes).all():
            continue

        cells += 1
        change += weights @ middle
        row_spikes += spikes
        sizes = np.abs(weights[:, None] * spikes)
        absolute_spikes += sizes.sum(axis=0)
        move = (position - 2 - values.order / 2) * cell
        for column, row in enumerate(sizes.argmax(axis=0)):
            if sizes[row, column] > abs(weights[largest[column].row] * largest[column].size):
                largest[column] = _Spike(row, column, move, spikes[row, column])

    unit = np.maximum(np.abs(change), sd * _LEAST_REACH * cells / _CELLS_IN_REACH)
    chance_sd = np.sqrt(weights**2 @ row_spikes**2)
    net_spikes = weights @ row_spikes
    return _Scan(cell, cells, change, unit, net_spikes, absolute_spikes, chance_sd, largest)


def _persistence(values: RowValues, spike: _Spike, cell: np.ndarray) -> float:
    """Close in on a spike by bisection, and return the share of it that is left.

    That is next to 0 for a smooth score and about 1 for a jump in it. Rounding error gives 0.
    """

    def change_at(move: np.ndarray) -> float:
        return abs(values.change(move, cell)[spike.row, spike.column])

    move = spike.move
    for _ in range(_HALVINGS):
        cell = cell / 2
        offsets = [-0.5, 0.5] if values.order == 1 else [-1, 0, 1]
        move = max((move + offset * cell for offset in offsets), key=change_at)

    remainder = change_at(move)
    nearby = sum(change_at(move + offset * cell) for offset in (-5, -3, 3, 5))
    if not nearby < _ISOLATED * remainder:
        return 0.0
    return remainder * 2.0 ** (_HALVINGS * (values.order - 1)) / abs(spike.size)
