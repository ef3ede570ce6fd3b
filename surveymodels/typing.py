"""Names for the kinds of argument that recur in the public calls."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

__all__ = ["Column", "Columns", "Domain", "Frame", "Label", "Seed"]


class OtherFrame(Protocol):
    """A Polars or Arrow table, or a Polars LazyFrame."""

    @property
    def columns(self) -> Sequence[object]: ...


#: The name of a column, or one of its values.
Label: TypeAlias = Hashable
#: A column's name, or one value for each row.
Column: TypeAlias = Hashable | ArrayLike
#: One column, or a list of them.
Columns: TypeAlias = Column | Sequence[Column]
#: The columns whose combinations are the domains; None is the whole population.
Domain: TypeAlias = Columns | None
#: A table of rows, or a dict of columns.
Frame: TypeAlias = pd.DataFrame | OtherFrame | Mapping[str, ArrayLike]
#: What ``numpy.random.default_rng`` takes.
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
