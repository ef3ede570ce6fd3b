"""Whether each name in a term stands for something, and what to write if it does not."""

from __future__ import annotations

import builtins
from collections.abc import Mapping

import numpy as np

from surveymodels.data.columns.table import Table, no_such_column
from surveymodels.data.formula import factor_syntax
from surveymodels.data.formula.transforms import builtin_names
from surveymodels.data.from_r import library
from surveymodels.data.from_r.expressions import typed_name
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import nearest


def check_names(code: str, table: Table, namespace: Mapping[str, object]) -> None:
    """Raise unless a factor reads a column, and every other name in it is defined."""
    read, called = factor_syntax.names_in(code)
    columns = list(table.frame.columns)
    reads_column = any(name in columns for name in read)
    defined = {*builtin_names(), *namespace, *vars(builtins)}
    constants = {*library.CONSTANTS, *factor_syntax.short_truths_in(code)}

    for function in called:
        if function not in defined and function not in library.FUNCTIONS:
            raise SurveyError(
                f"The term {code!r} calls {typed_name(function)}(), which is not defined here. "
                f"{_instead(function, namespace)}"
            )
    for name in read:
        is_defined = name in defined or name in constants
        if name == "contr" and not is_defined and name not in columns:
            raise SurveyError(
                f"In {code!r}, write the contrast as Treatment, Sum, Helmert or Poly."
            )
        if name not in columns and not (is_defined and reads_column):
            raise no_such_column(name, columns, table.source)
    if not reads_column:
        raise SurveyError(f"The term {code!r} uses no column of {table.source}. Remove it.")


def _instead(function: str, namespace: Mapping[str, object]) -> str:
    typed = typed_name(function)
    if typed in library.INSTEAD:
        return library.INSTEAD[typed]
    if callable(vars(np).get(typed)):
        return f"Write np.{typed}()."
    known = (typed_name(name) for name in [*library.FUNCTIONS, *builtin_names(), *namespace])
    return nearest(typed, [name for name in known if not name.startswith("_")])
