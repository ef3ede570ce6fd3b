"""Conditions on rows, in the language of ``DataFrame.query``, with a value for unknown."""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from surveymodels.data.columns.labels import same_label
from surveymodels.data.columns.table import Table
from surveymodels.data.namespace import caller_namespace
from surveymodels.data.query.column_values import truth_values
from surveymodels.data.query.expressions import DependsOnOtherRows, Evaluation
from surveymodels.errors import SurveyError
from surveymodels.persistence.freezing import frozen
from surveymodels.typing import Column, Label

_OUTER = "_outer_"
_QUOTED = "_quoted_"
_TEXT = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PROBE_ROWS = 20


class Condition:
    """A query, with the caller's values of its ``@names``. It is true (1), false (0) or NaN."""

    def __init__(self, text: str, outer: Mapping[str, object] | None = None) -> None:
        self.text = str(text)
        self._quoted: dict[str, str] = {}

        def renamed(found: re.Match[str]) -> str:
            word = found.group()
            if word.startswith("`"):
                return self._quoted.setdefault(word[1:-1], f"{_QUOTED}{len(self._quoted)}")
            return {"@": _OUTER, "&": " and ", "|": " or "}.get(word, word)

        code = re.sub(rf"{_TEXT}|`[^`]*`|[@&|]", renamed, self.text)
        try:
            self._tree = ast.parse(f"({code.strip()}\n)", mode="eval").body
        except SyntaxError as error:
            raise SurveyError(f"The condition {self.text!r} cannot be evaluated: {error}") from None
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Constant):
                node.value = cast(str, same_label(node.value))
        wanted = [name[len(_OUTER) :] for name in _names(self._tree) if name.startswith(_OUTER)]
        visible = caller_namespace() if outer is None else outer
        for name in wanted:
            if name not in visible:
                raise SurveyError(f"The condition uses @{name}, which is not defined.")
        self.outer = {name: frozen(visible[name]) for name in wanted}

    def columns(self, available: Sequence[Label]) -> list[Label]:
        """Return the columns that the condition reads."""
        return [column for column in self._columns(available).values() if column in available]

    def _columns(self, available: Sequence[Label]) -> dict[str, Label]:
        """Return the column that each name stands for. Python reads names in Unicode's NFKC."""
        by_code = {unicodedata.normalize("NFKC", str(name)): name for name in available}
        by_code |= {name: name for name in available if isinstance(name, str)}
        for text, code in self._quoted.items():
            by_code[code] = by_code.get(
                text, by_code.get(unicodedata.normalize("NFKC", text), text)
            )
        return {code: by_code[code] for code in _names(self._tree) if code in by_code}

    def __call__(self, table: Table) -> np.ndarray:
        try:
            truth = self._truth(table)
            if table.is_part and any(map(callable, self.outer.values())):
                self._check_row_by_row(table, truth)
        except DependsOnOtherRows:
            raise SurveyError(
                f"The condition {self.text!r} depends on other rows or on the index, and "
                f"{table.source} is read in parts. Use fixed constants, or add a column."
            ) from None
        except (SurveyError, Warning):
            raise
        except (TypeError, ValueError, AttributeError, LookupError, NotImplementedError) as error:
            raise SurveyError(
                f"The condition {self.text!r} cannot be evaluated: {error}"
            ) from error
        return truth

    def _truth(self, table: Table) -> np.ndarray:
        outer = {f"{_OUTER}{name}": value for name, value in self.outer.items()}
        return Evaluation(table, self._columns(list(table.frame.columns)), outer).truth(self._tree)

    def _check_row_by_row(self, table: Table, truth: np.ndarray) -> None:
        """Try a user's function on the rows of each answer alone, which moves any mean or rank."""
        for answer in (0, 1):
            rows = np.flatnonzero(truth == answer)[:_PROBE_ROWS]
            if len(rows) and (self._truth(table.select(list(table.frame), rows)) != answer).any():
                raise DependsOnOtherRows


def _names(node: ast.AST) -> list[str]:
    return list(dict.fromkeys(part.id for part in ast.walk(node) if isinstance(part, ast.Name)))


def rows_meeting(table: Table, condition: Column) -> np.ndarray:
    """Return 1, 0 or NaN for each row, from a query or a mask."""
    return (
        Condition(condition)(table)
        if isinstance(condition, str)
        else truth_values(table, condition)
    )
