"""Who is at risk at each event time, and sums over those rows in O(n log n).

The event times of all groups are numbered in one sequence of *places*, and a row is at risk over
a range of them. Arrays have the rows, or the places, on their last axis, and may have one axis
before it, such as sets of weights or covariates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from surveymodels.linalg.matrices import indicator


class TreeRanges:
    """Ranges ``start <= i < stop`` of ``length`` places, each held as nodes of a segment tree.

    Node 1 is the root, node n has the children 2n and 2n + 1, and the leaves are the places. A
    range needs at most two nodes of each level. Differences of running sums would be simpler,
    but lose a small risk set beside a large one.
    """

    def __init__(self, start: np.ndarray, stop: np.ndarray, length: int) -> None:
        depth = max(length - 1, 0).bit_length()
        self._length = length
        self._leaves = 2**depth
        self._level_widths = 2 ** np.arange(depth)  # also the number of each level's first node
        self._nodes = _covering_nodes(start, stop, depth)

    def within(self, values: np.ndarray) -> np.ndarray:
        """Add the values of the places in each range: (..., places) to (..., ranges)."""
        tree = np.zeros((2 * self._leaves, *values.shape[:-1]))
        tree[self._leaves : self._leaves + self._length] = values.T
        for n in self._level_widths[::-1]:  # each node gets the sum of its children
            tree[n : 2 * n] = tree[2 * n : 4 * n : 2] + tree[2 * n + 1 : 4 * n : 2]
        return (self._nodes @ tree).T

    def covering(self, values: np.ndarray) -> np.ndarray:
        """Add the values of the ranges that hold each place: (..., ranges) to (..., places)."""
        tree = self._nodes.T @ values.T
        for n in self._level_widths:  # each node passes its sum on to its children
            tree[2 * n : 4 * n] += np.repeat(tree[n : 2 * n], 2, axis=0)
        return tree[self._leaves : self._leaves + self._length].T


def _covering_nodes(start: np.ndarray, stop: np.ndarray, depth: int) -> sparse.csr_array:
    """Return the indicators, (ranges, nodes), of the nodes that make up each range.

    The ends climb from the leaves. An odd end has a node whose sibling is outside the range, so
    that node is taken; the rest of the range is covered by parents.
    """
    leaves = 2**depth
    low = np.asarray(start + leaves, dtype=np.int32)
    high = np.asarray(stop + leaves, dtype=np.int32)
    nodes = np.empty((2 * depth + 2, len(low)), dtype=np.int32)  # 0 is no node
    for level in range(depth + 1):
        is_open = low < high
        # ``& is_open`` is 1 for an odd end of an open range, else 0. It is faster than np.where.
        nodes[2 * level] = low * (low & is_open)
        nodes[2 * level + 1] = (high - 1) * (high & is_open)
        low = (low + 1) >> 1
        high = high >> 1

    is_taken = nodes.T > 0
    row_starts = np.r_[0, np.cumsum(is_taken.sum(axis=1))]
    layout = np.ones(row_starts[-1]), nodes.T[is_taken], row_starts
    return sparse.csr_array(layout, shape=(len(low), 2 * leaves))


class PrefixRanges:
    """As :class:`TreeRanges`, for ranges that all start at 0, where running sums lose nothing."""

    def __init__(self, stop: np.ndarray, length: int) -> None:
        self._last_places = indicator(stop - 1, length)

    def within(self, values: np.ndarray) -> np.ndarray:
        return (self._last_places @ np.cumsum(values.T, axis=0)).T

    def covering(self, values: np.ndarray) -> np.ndarray:
        ending_at = self._last_places.T @ values.T
        return np.cumsum(ending_at[::-1], axis=0)[::-1].T


Ranges = TreeRanges | PrefixRanges


def _ranges(start: np.ndarray, stop: np.ndarray, length: int) -> Ranges:
    return TreeRanges(start, stop, length) if start.any() else PrefixRanges(stop, length)


@dataclass(frozen=True)
class FollowUp:
    """Each row is at risk after ``entry`` and up to ``time``, when it has the event or leaves."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None
    # Gives a user's times as the times and entries that they equal but for rounding.
    matched: Callable[[np.ndarray], np.ndarray] = np.asarray


class RiskSets:
    """The distinct event times of each group, in one sequence, and each row's range of them.

    A group is a domain of a curve, or a stratum with its own baseline hazard. There are ``size``
    places, whose ``times`` rise within each group. A row is at risk from place ``start`` up to,
    but not at, place ``stop``.
    """

    def __init__(self, follow_up: FollowUp, groups: np.ndarray) -> None:
        self.follow_up = follow_up
        self.groups = groups
        self.event = follow_up.event
        self.group_count = int(groups.max()) + 1

        self._distinct_times = np.unique(follow_up.time[self.event])
        self._keys_per_group = len(self._distinct_times) + 1
        exit_keys = self._sort_key(groups, follow_up.time)
        self._event_keys = np.unique(exit_keys[self.event])
        self.size = len(self._event_keys)
        self.times = self._distinct_times[self._event_keys % self._keys_per_group - 1]

        self._group_starts = self.place_after(np.arange(self.group_count), np.array(-np.inf))
        if follow_up.entry is None:
            self.start = self._group_starts[groups]
        else:
            self.start = self.place_after(groups, follow_up.entry)
        self.stop = np.searchsorted(self._event_keys, exit_keys, "right")
        self._event_places = indicator(np.where(self.event, self.stop - 1, -1), self.size)

    def _sort_key(self, groups: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return integers that sort by group, and then by the number of event times reached."""
        return groups * self._keys_per_group + np.searchsorted(self._distinct_times, times, "right")

    def place_after(self, groups: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the place that follows a group's events up to and at a time."""
        return np.searchsorted(self._event_keys, self._sort_key(groups, times), "right")

    @cached_property
    def at_risk(self) -> Ranges:
        """The places at which each row is at risk."""
        return _ranges(self.start, self.stop, self.size)

    @cached_property
    def surviving(self) -> Ranges:
        """As ``at_risk``, without the place of the row's own event."""
        return _ranges(self.start, self.stop - self.event, self.size)

    def failing(self, values: np.ndarray) -> np.ndarray:
        """Add the values of the rows that have their event at each place, (..., places)."""
        return (self._event_places.T @ values.T).T

    def at_event(self, values: np.ndarray) -> np.ndarray:
        """Give each row the value at the place of its event, or zero if none: (..., rows)."""
        return (self._event_places @ values.T).T

    def up_to(self, groups: np.ndarray, places: np.ndarray) -> Ranges:
        """Return the ranges from each group's first event up to, but not at, these places."""
        return _ranges(self._group_starts[groups], places, self.size)

    def last_times(self, used: np.ndarray) -> np.ndarray:
        """Return the end of each group's follow-up, among the rows that are ``used``."""
        ends = np.full(self.group_count, -np.inf)
        np.maximum.at(ends, self.groups[used], self.follow_up.time[used])
        return ends


def divide_or_zero(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    """Divide, with zero for an empty risk set, as a replicate can have."""
    zeros = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=zeros, where=denominator != 0)
