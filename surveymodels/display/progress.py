"""A progress bar on standard error, for loops that turn out to be long."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

Item = TypeVar("Item")

_QUIET_SECONDS = 2  # a shorter loop needs no bar, and is spared its cost


def progress(items: Iterable[Item], description: str) -> Iterator[Item]:
    """Iterate, and show how far the loop is once it has run for a while."""
    start = time.monotonic()
    remaining = iter(items)
    n_done = 0
    n_items = len(items) if isinstance(items, Sized) else None
    for item in remaining:
        yield item
        n_done += 1
        if time.monotonic() - start > _QUIET_SECONDS:
            break
    else:
        return

    if n_done == n_items or sys.stderr is None or os.environ.get("TQDM_DISABLE"):
        yield from remaining
        return
    from tqdm import tqdm  # noqa: PLC0415 (most sessions never need it, and are spared the import)

    yield from tqdm(remaining, desc=description, initial=n_done, total=n_items, leave=False)
