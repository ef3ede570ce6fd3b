"""Short texts read straight from Arrow's buffers as integers, which are far faster to hash."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.linalg.matrices import blocks

_WORD = 8  # bytes
_IN_CACHE = 32_768  # rows
_OFFSETS = {"string": np.int32, "large_string": np.int64}
# For each length, the bytes after the text. No text in UTF-8 has the byte 0xFF.
_FILLERS = np.array([2**64 - 2 ** (8 * used) for used in range(_WORD + 1)], dtype=np.uint64)
# An odd factor keeps keys distinct, and spreads texts that differ in one byte over a hash table.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


def short_text_keys(column: pd.Series) -> np.ndarray | None:
    """Return a key for each text, if Arrow holds many and none passes eight bytes.

    The key of a missing value means nothing.
    """
    if len(column) < _IN_CACHE or not isinstance(column.array, pd.arrays.ArrowExtensionArray):
        return None
    texts = column.array.__arrow_array__()
    kind = _OFFSETS.get(str(texts.type))
    if kind is None or texts.num_chunks * 1000 > len(column):
        return None
    keys = np.empty(len(column), dtype=np.uint64)
    done = 0
    for chunk in filter(len, texts.chunks):
        _, offsets, content = chunk.buffers()
        bounds = np.frombuffer(offsets, kind, chunk.offset + len(chunk) + 1)[chunk.offset :]
        letters = np.frombuffer(content or b"", np.uint8)
        for rows in blocks(len(chunk), _IN_CACHE):
            words = _words(letters, bounds[rows.start : rows.stop + 1])
            if words is None:
                return None
            np.multiply(words, _SPREAD, out=keys[done : done + len(words)])
            done += len(words)
    return keys


def _words(letters: np.ndarray, bounds: np.ndarray) -> np.ndarray | None:
    """Return the texts between some bounds, each filled to a word; None if one is longer."""
    lengths = np.diff(bounds)
    longest = int(lengths.max())
    if longest > _WORD:
        return None
    own = np.append(letters[bounds[0] : bounds[-1]], np.zeros(_WORD, np.uint8))
    from_each_byte = np.ndarray(len(own) - _WORD + 1, "<u8", own.data, strides=(1,))
    if 0 < longest * len(lengths) == len(own) - _WORD:  # codes of one length
        return from_each_byte[:-1:longest] | _FILLERS[longest]
    return from_each_byte.take(bounds[:-1] - bounds[0]) | _FILLERS.take(lengths)
