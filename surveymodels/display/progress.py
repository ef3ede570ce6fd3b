"""Progress of long loops on standard error: tqdm's bar, or else a plain count."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2


def progress(items: Iterable[Item], description: str) -> Iterator[Item]:
    """Iterate, and show how far the loop is once it has run for a while."""
    start = time.monotonic()
    left = iter(items)
    done = 0
    total = len(items) if isinstance(items, Sized) else None
    for item in left:
        yield item
        done += 1
        if time.monotonic() - start > _QUIET_SECONDS:  # a short loop is spared the bar's cost
            break
    else:
        return
    if done == total or sys.stderr is None or os.environ.get("TQDM_DISABLE"):
        yield from left
        return
    try:
        from tqdm import tqdm  # noqa: PLC0415
    except ImportError:
        yield from _counted(left, description, done, total)
    else:
        yield from tqdm(left, desc=description, initial=done, total=total, leave=False)


def _counted(
    items: Iterator[Item], description: str, done: int, total: int | None
) -> Iterator[Item]:
    """Rewrite one line at most once a second, and blank it at the end."""
    line = ""
    due = 0.0
    try:
        for count, item in enumerate(items, done):
            if time.monotonic() >= due:
                line = f"{description}: {count:,}" + (f" of {total:,}" if total else "")
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
                due = time.monotonic() + 1
            yield item
    finally:
        print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)
