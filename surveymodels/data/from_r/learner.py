"""A function that learns something from the sample, and keeps to it in other rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

Learned = dict[str, Any]


class Learner(NamedTuple):
    """The two halves of ``poly``, ``cut`` and their kin.

    ``learn(freq, *args, **kwargs)`` takes the call as it was typed, after the number of units in
    each row or None, and returns a dict of plain values. ``apply(learned, *args)`` takes that dict
    and the call's arguments without names, or its ``x=``.
    """

    learn: Callable[..., Learned]
    apply: Callable[..., object]
