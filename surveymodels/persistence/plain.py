"""Indexes and matrices as plain values, which hold nothing that they do not show.

A pandas index may share a buffer with the column that it was cut from, and list labels that it
does not use. These forms are part of the storage format.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

Plain: TypeAlias = dict[str, Any]  # of numbers, text, arrays, and lists and dicts of those


def plain_index(index: pd.Index | None) -> Plain | None:
    if index is None:
        return None
    if isinstance(index, pd.MultiIndex):
        levels = []
        codes = []
        for level, level_codes in zip(index.levels, index.codes, strict=True):
            used = np.unique(level_codes[level_codes >= 0])
            levels.append(plain_index(level[used]))
            renumbered = np.searchsorted(used, level_codes).astype(level_codes.dtype)
            codes.append(np.where(level_codes < 0, level_codes, renumbered))
        return {"levels": levels, "codes": codes, "names": list(index.names)}
    if isinstance(index, pd.CategoricalIndex):
        return {"index": index.remove_unused_categories()}
    if str(index.dtype) in ("object", "str", "int64", "float64", "bool"):
        dtype = None if str(index.dtype) == "str" else str(index.dtype)  # pandas 2 has no "str"
        return {"labels": index.tolist(), "dtype": dtype, "name": index.name}
    return {"index": index.take(np.arange(len(index)))}


def index_from(plain: Plain | None) -> pd.Index:
    """Undo :func:`plain_index`; None stays None."""
    if plain is None:
        return None
    if "levels" in plain:
        levels = [index_from(level) for level in plain["levels"]]
        return pd.MultiIndex(levels, plain["codes"], names=plain["names"], verify_integrity=False)
    if "labels" in plain:
        return pd.Index(plain["labels"], plain["dtype"], name=plain["name"], tupleize_cols=False)
    return plain["index"]


def plain_frame(frame: pd.DataFrame) -> Plain:
    columns = [column.tolist() for _, column in frame.items()]
    return {
        "index": plain_index(frame.index),
        "columns": plain_index(frame.columns),
        "values": columns,
    }


def frame_from(plain: Plain) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(plain["values"])), index_from(plain["index"]))
    return frame.set_axis(index_from(plain["columns"]), axis=1)


def plain_matrix(matrix: np.ndarray | sparse.sparray | None) -> Plain | None:
    """Return a sparse matrix in compressed rows, and a symmetric one as its upper triangle."""
    if matrix is None:
        return None
    if isinstance(matrix, np.ndarray):
        if np.array_equal(matrix, matrix.T, equal_nan=True):
            return {"size": len(matrix), "triangle": matrix[_upper(len(matrix))]}
        return {"dense": np.array(matrix)}
    rows = sparse.csr_array(matrix, copy=True)
    rows.eliminate_zeros()
    return {
        "shape": tuple(map(int, rows.shape)),
        "values": None if (rows.data == 1).all() else rows.data,
        "columns": rows.indices.astype(np.min_scalar_type(rows.shape[1])),
        "starts": rows.indptr.astype(np.min_scalar_type(rows.nnz)),
    }


def matrix_from(plain: Plain | None) -> Any:
    """Undo :func:`plain_matrix`; None stays None."""
    if plain is None:
        return None
    if "dense" in plain:
        return plain["dense"]
    if "triangle" in plain:
        size = plain["size"]
        matrix = np.empty((size, size))
        matrix[_upper(size)] = plain["triangle"]
        matrix.T[_upper(size)] = plain["triangle"]
        return matrix
    columns = plain["columns"].astype(np.intp)
    values = np.ones(len(columns)) if plain["values"] is None else plain["values"]
    storage = values, columns, plain["starts"].astype(np.intp)
    return sparse.csr_array(storage, shape=plain["shape"], copy=True)


def plain_covariance(cov: np.ndarray) -> Plain | None:
    """Return the upper triangle of a matrix that is symmetric but for rounding."""
    return plain_matrix((cov + cov.T) / 2)


def _upper(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool).T
