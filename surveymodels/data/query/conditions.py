"""Conditions on rows, in the language of ``DataFrame.query`` or of R, with a value for unknown."""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from surveymodels.data.columns.labels import label_key
from surveymodels.data.columns.table import Table
from surveymodels.data.from_r.expressions import syntax_tree
from surveymodels.data.namespace import caller_namespace
from surveymodels.data.query.column_values import truth_values
from surveymodels.data.query.comparisons import comparable
from surveymodels.data.query.expressions import DependsOnOtherRows, Evaluation
from surveymodels.errors import SurveyError
from surveymodels.persistence.freezing import frozen
from surveymodels.persistence.pickling import Namespace
from surveymodels.typing import Column, Label

# Prefixes that make Python names of ``@name`` and of a name in backticks.
_OUTER = "_outer_"
_QUOTED = "_quoted_"
_TEXT = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PROBE_ROWS = 20  # of each answer, on which a user's function is tried again


class Condition:
    """A query, with the caller's values of its ``@names``.

    Called on a table, it returns 1 (true), 0 (false) or NaN (unknown) for each row.
    See "Conditions", docs/input.md.
    """

    def __init__(self, text: str, outer: Mapping[str, object] | None = None) -> None:
        self.text = str(text)
        self._identifiers: dict[str, str] = {}  # for each name in backticks
        self._tree = self._parse()

        outer_names = [
            name.removeprefix(_OUTER) for name in _names(self._tree) if name.startswith(_OUTER)
        ]
        visible = caller_namespace() if outer is None else outer
        for name in outer_names:
            if name not in visible:
                raise SurveyError(f"The condition uses @{name}, which is not defined.")
        values = {name: visible[name] for name in outer_names}
        # The keys of a dict are looked up in the Unicode form that the text has been given.
        values |= {name: comparable(value) for name, value in values.items() if type(value) is dict}
        self.outer = frozen(Namespace(values, self._as_named()), classes=True)

    def namespace(self) -> Namespace:
        """Return ``outer`` in the form in which it is saved."""
        return Namespace(self.outer, self._as_named())

    def _as_named(self) -> str:
        """Return the condition as Python, with the caller's own names for the outer values."""
        return ast.unparse(self._tree).replace(_OUTER, "")

    def _parse(self) -> ast.expr:
        """Return the syntax tree of the text, once the query's own signs are made Python."""

        def as_identifier(match: re.Match[str]) -> str:
            token = match.group()
            if token.startswith("`"):
                identifier = f"{_QUOTED}{len(self._identifiers)}"
                return self._identifiers.setdefault(token[1:-1], identifier)
            return _OUTER if token == "@" else token

        code = re.sub(rf"{_TEXT}|`[^`]*`|@", as_identifier, self.text)
        try:
            tree = syntax_tree(code).body
        except SyntaxError as error:
            raise SurveyError(f"The condition {self.text!r} cannot be evaluated: {error}") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant):
                node.value = cast(str, label_key(node.value))
        return tree

    def columns(self, available: Sequence[Label]) -> list[Label]:
        """Return the columns that the condition reads."""
        named = self._columns_by_identifier(available).values()
        return [column for column in named if column in available]

    def _columns_by_identifier(self, available: Sequence[Label]) -> dict[str, Label]:
        """Return the column that each name stands for. Python reads names in Unicode's NFKC."""
        columns = {unicodedata.normalize("NFKC", str(name)): name for name in available}
        columns |= {name: name for name in available if isinstance(name, str)}
        for text, identifier in self._identifiers.items():
            spelling = text if text in columns else unicodedata.normalize("NFKC", text)
            columns[identifier] = columns.get(spelling, text)
        attributes = (node for node in ast.walk(self._tree) if isinstance(node, ast.Attribute))
        names = [*_names(self._tree), *map(ast.unparse, attributes)]  # as in R, with dots
        return {name: columns[name] for name in names if name in columns}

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
        columns = self._columns_by_identifier(list(table.frame.columns))
        return Evaluation(table, columns, outer).truth(self._tree)

    def _check_row_by_row(self, table: Table, truth: np.ndarray) -> None:
        """Try a user's function on the rows of each answer alone, which moves any mean or rank."""
        for answer in (0, 1):
            rows = np.flatnonzero(truth == answer)[:_PROBE_ROWS]
            if not len(rows):
                continue
            truth_alone = self._truth(table.select(list(table.frame), rows))
            if (truth_alone != answer).any():
                raise DependsOnOtherRows


def _names(tree: ast.AST) -> list[str]:
    """Return the distinct identifiers in a syntax tree."""
    return list(dict.fromkeys(node.id for node in ast.walk(tree) if isinstance(node, ast.Name)))


def rows_meeting(table: Table, condition: Column) -> np.ndarray:
    """Return 1, 0 or NaN for each row, from a query or a mask."""
    if isinstance(condition, str):
        return Condition(condition)(table)
    return truth_values(table, condition)
