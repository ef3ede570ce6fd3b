"""Who is at risk at each event time, and sums over those rows in O(n log n)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from surveymodels.linalg.matrices import indicator


class Spans:
    """Ranges ``start <= i < stop`` of ``length`` places, each held as nodes of a binary tree.

    Differences of running sums would be simpler, but lose a small risk set beside a large one.
    Values have the places, or the ranges, on their last axis.
    """

    def __init__(self, start: np.ndarray, stop: np.ndarray, length: int) -> None:
        depth = max(length - 1, 0).bit_length()
        self._length = length
        self._leaves = 2**depth
        self._widths = 2 ** np.arange(depth)
        low, high = (np.asarray(end + self._leaves, dtype=np.int32) for end in (start, stop))
        nodes = np.empty((2 * depth + 2, len(low)), dtype=np.int32)
        for left, right in zip(nodes[::2], nodes[1::2], strict=True):
            is_open = low < high
            left[:] = low * (low & is_open)
            right[:] = (high - 1) * (high & is_open)
            low = (low + 1) >> 1
            high = high >> 1
        used = nodes.T > 0
        starts = np.r_[0, np.cumsum(used.sum(axis=1))]
        layout = np.ones(starts[-1]), nodes.T[used], starts
        self._cover = sparse.csr_array(layout, shape=(len(low), 2 * self._leaves))

    def within(self, values: np.ndarray) -> np.ndarray:
        """Add the values of the places in each range."""
        tree = np.zeros((2 * self._leaves, *values.shape[:-1]))
        tree[self._leaves : self._leaves + self._length] = values.T
        for n in self._widths[::-1]:
            tree[n : 2 * n] = tree[2 * n : 4 * n : 2] + tree[2 * n + 1 : 4 * n : 2]
        return (self._cover @ tree).T

    def covering(self, values: np.ndarray) -> np.ndarray:
        """Add the values of the ranges that hold each place."""
        tree = self._cover.T @ values.T
        for n in self._widths:
            tree[2 * n : 4 * n] += np.repeat(tree[n : 2 * n], 2, axis=0)
        return tree[self._leaves : self._leaves + self._length].T


class Prefixes:
    """As :class:`Spans`, for ranges that all start at zero, where running sums lose nothing."""

    def __init__(self, stop: np.ndarray, length: int) -> None:
        self._last = indicator(stop - 1, length)

    def within(self, values: np.ndarray) -> np.ndarray:
        return (self._last @ np.cumsum(values.T, axis=0)).T

    def covering(self, values: np.ndarray) -> np.ndarray:
        return np.cumsum((self._last.T @ values.T)[::-1], axis=0)[::-1].T


def _ranges(start: np.ndarray, stop: np.ndarray, length: int) -> Spans | Prefixes:
    return Spans(start, stop, length) if start.any() else Prefixes(stop, length)


@dataclass(frozen=True)
class FollowUp:
    """Each row is at risk after ``entry`` and up to ``time``, when it has the event or leaves."""

    time: np.ndarray
    event: np.ndarray
    entry: np.ndarray | None


class RiskSets:
    """The distinct event times of each group, in one sequence, and each row's range of them."""

    def __init__(self, follow_up: FollowUp, groups: np.ndarray) -> None:
        self.follow_up = follow_up
        self.groups = groups
        self.event = follow_up.event
        time = follow_up.time
        entry = follow_up.entry
        self.group_count = int(groups.max()) + 1
        self._distinct = np.unique(time[self.event])
        keys = self._key(groups, time)
        self._keys = np.unique(keys[self.event])
        self.size = len(self._keys)
        self.times = self._distinct[self._keys % (len(self._distinct) + 1) - 1]
        self.first = self.passed(np.arange(self.group_count), np.array(-np.inf))
        self.start = self.first[groups] if entry is None else self.passed(groups, entry)
        self.stop = np.searchsorted(self._keys, keys, "right")
        self._failures = indicator(np.where(self.event, self.stop - 1, -1), self.size)

    def _key(self, groups: np.ndarray, times: np.ndarray) -> np.ndarray:
        return groups * (len(self._distinct) + 1) + np.searchsorted(self._distinct, times, "right")

    def passed(self, groups: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the place in the sequence that follows a group's events up to a time."""
        return np.searchsorted(self._keys, self._key(groups, times), "right")

    @cached_property
    def at_risk(self) -> Spans | Prefixes:
        return _ranges(self.start, self.stop, self.size)

    @cached_property
    def surviving(self) -> Spans | Prefixes:
        """As ``at_risk``, without the time of the row's own event."""
        return _ranges(self.start, self.stop - self.event, self.size)

    def failing(self, values: np.ndarray) -> np.ndarray:
        """Add the values of the rows that have their event at each time."""
        return (self._failures.T @ values.T).T

    def at_event(self, values: np.ndarray) -> np.ndarray:
        """Give each row the value at the time of its event; zero if it has none."""
        return (self._failures @ values.T).T

    def up_to(self, groups: np.ndarray, places: np.ndarray) -> Spans | Prefixes:
        """Return the ranges from each group's first event to these places."""
        return _ranges(self.first[groups], places, self.size)

    def last_times(self, used: np.ndarray) -> np.ndarray:
        """Return the end of each group's follow-up, among the rows that are ``used``."""
        ends = np.full(self.group_count, -np.inf)
        np.maximum.at(ends, self.groups[used], self.follow_up.time[used])
        return ends


def quotient(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Divide, with zero for an empty risk set, as a replicate can have."""
    return np.divide(top, bottom, np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)
