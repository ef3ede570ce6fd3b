"""Linear hypotheses and contrasts that are written as text.

See "Hypotheses as text", docs/models/results.md.
"""

from __future__ import annotations

import ast
import contextlib
import itertools
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from surveymodels.data.hypothesis_names import NUMBER, Name, Names, Token
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, nearest

_NUMERAL = re.compile(rf"([-+]?{NUMBER})(?:/({NUMBER}))?")  # as the cut point "1/2" is
_LIKE_ARITHMETIC = re.compile(r"[-+*/. ]*\d[-+*/. \d]*")  # as the age group "18-24" is


class Equation(NamedTuple):
    """The statement that a weighted sum of some named things equals a constant."""

    weights: dict[Hashable, float]  # by the names' keys
    constant: float
    text: str


class _Sum(NamedTuple):
    """The value of an expression: weighted names, plus a constant."""

    weights: dict[Hashable, float]
    constant: float
    as_number: float | None  # its value with each name read as a number, if they all can be

    def times(self, factor: float) -> _Sum:
        weights = {key: factor * weight for key, weight in self.weights.items()}
        as_number = None if self.as_number is None else factor * self.as_number
        return _Sum(weights, factor * self.constant, as_number)

    def plus(self, other: _Sum) -> _Sum:
        weights = dict(self.weights)
        for key, weight in other.weights.items():
            weights[key] = weights.get(key, 0.0) + weight
        as_number = None
        if self.as_number is not None and other.as_number is not None:
            as_number = self.as_number + other.as_number
        return _Sum(weights, self.constant + other.constant, as_number)


def _number(value: float) -> _Sum:
    return _Sum({}, value, value)


def _numeral_value(typed: str) -> float | None:
    """Return the number or fraction that a name also spells, if it does."""
    numeral = _NUMERAL.fullmatch(typed.replace(" ", ""))
    if numeral is None:
        return None
    denominator = float(numeral[2] or 1)
    return float(numeral[1]) / denominator if denominator else None


class _Reading:
    """The equations of one split of a text into tokens, and any doubts about them.

    Python's parser finds the structure, in a copy where each operand is "t" and its position.
    """

    def __init__(self, text: str, tokens: list[Token], adds_numbers: bool) -> None:
        self._text = text
        self._tokens = tokens
        self._adds_numbers = adds_numbers
        self.doubts: list[str] = []
        words = [
            re.sub("=+", "==", token) if isinstance(token, str) else f"t{position}"
            for position, token in enumerate(tokens)
        ]
        try:
            self.equations = self._equations(ast.parse(" ".join(words), mode="eval").body)
        except SyntaxError:
            raise self._refusal("its brackets do not match.") from None
        except RecursionError:
            raise self._refusal("it is too long. Give the weights as an array.") from None

    @property
    def names(self) -> list[str]:
        return [token.typed for token in self._tokens if isinstance(token, Name)]

    @property
    def meaning(self) -> list[tuple[dict[Hashable, float], float]]:
        return [(equation.weights, equation.constant) for equation in self.equations]

    def _refusal(self, reason: str) -> SurveyError:
        return SurveyError(f"{self._text!r} cannot be read: {reason}")

    def _token(self, node: ast.Name) -> Token:
        return self._tokens[int(node.id[1:])]

    def _written(self, node: ast.expr) -> str:
        """Return an expression as it was typed, with even spacing."""

        def typed(placeholder: re.Match[str]) -> str:
            token = self._tokens[int(placeholder[1])]
            return token.typed if isinstance(token, Name) else f"{token:.15g}"

        return re.sub(r"t(\d+)", typed, ast.unparse(node))

    def _equations(self, node: ast.expr) -> list[Equation]:
        """Read a list of hypotheses, a chain such as ``a = b = c``, or one that equals zero."""
        if isinstance(node, ast.Tuple):
            return [equation for item in node.elts for equation in self._equations(item)]
        if not isinstance(node, ast.Compare):
            return [self._equation(self._sum(node), self._written(node))]
        equations = []
        for left, right in itertools.pairwise(_sides(node)):
            difference = self._sum(left).plus(self._right_side(left, right).times(-1))
            text = f"{self._written(left)} = {self._written(right)}"
            equations.append(self._equation(difference, text))
        return equations

    def _equation(self, difference: _Sum, text: str) -> Equation:
        weights = {key: weight for key, weight in difference.weights.items() if weight}
        if not weights:
            raise self._refusal(f"{text!r} has no name, or names that cancel.")
        if not all(map(math.isfinite, [*weights.values(), difference.constant])):
            raise self._refusal("it has a number that is not finite.")
        return Equation(weights, 0.0 - difference.constant, text)

    def _right_side(self, left: ast.expr, right: ast.expr) -> _Sum:
        """Read what follows ``=``, where a name such as 0 may well be meant as the number."""
        value = self._sum(right)
        left_value = self._sum(left)
        typed = self._written(right)
        number = _numeral_value(typed)
        if number is None or not (value.weights and left_value.weights):
            return value
        quoted = re.findall("`([^`]*)`", self._written(left))
        if any(_numeral_value(name) is not None for name in quoted):
            return _number(number)  # one who quotes such names would have quoted this one

        doubt = f"{typed} could be a name or a number."
        unlike_name = np.format_float_positional(number, trim="0") + "0"
        remedy = f"Put the name in backticks, or write the number as {unlike_name}."
        if number == 0:
            raise self._refusal(f"{doubt} {remedy}")
        are_names = isinstance(left, ast.Name) and isinstance(right, ast.Name)
        is_comparison = are_names and left_value.as_number is not None  # as "2019 = 2020" is
        if abs(number) == 1 or not is_comparison:
            self.doubts.append(f"In {self._text!r}, {doubt} It is read as the name. {remedy}")
        return value

    def _sum(self, node: ast.expr) -> _Sum:
        match node:
            case ast.Name():
                token = self._token(node)
                if isinstance(token, Name):
                    return _Sum({token.key: 1.0}, 0.0, _numeral_value(token.typed))
                return _number(float(token))
            case ast.UnaryOp(sign, operand):
                return self._sum(operand).times(-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                signed = self._sum(right).times(-1 if isinstance(sign, ast.Sub) else 1)
                return self._added(self._sum(left), signed)
            case ast.BinOp(left, ast.Mult(), right):
                return self._product(self._sum(left), self._sum(right))
            case ast.BinOp(left, ast.Div(), right):
                divisor = self._sum(right).as_number
                if not divisor:
                    raise self._refusal("it divides by a name, or by zero.")
                return self._sum(left).times(1 / divisor)
        raise self._refusal("it has a comma or = inside a sum or product.")

    def _added(self, left: _Sum, right: _Sum) -> _Sum:
        numbers = [f"{abs(side.constant):.15g}" for side in (left, right) if not side.weights]
        if numbers and not self._adds_numbers:
            raise self._refusal(
                f"{numbers[0]} is not a name here, though some names look like numbers. Check "
                "the names, and put a constant alone after =."
            )
        return left.plus(right)

    def _product(self, left: _Sum, right: _Sum) -> _Sum:
        """Multiply, taking a name such as 2 for the number if the other factor is no number."""
        products = []
        for factor, other in [(left, right), (right, left)]:
            if not factor.weights:
                return other.times(factor.constant)
            if factor.as_number is not None:
                products.append(other.times(factor.as_number))
        if not products:
            raise self._refusal("it multiplies two names, and so is not linear.")
        if len(products) > 1:
            raise self._refusal(
                "either factor of a product could be the number. Put the names in backticks."
            )
        return products[0]


def _sides(node: ast.expr) -> list[ast.expr]:
    """Return the expressions that a chain sets equal, with or without brackets."""
    if not isinstance(node, ast.Compare):
        return [node]
    return [side for part in [node.left, *node.comparators] for side in _sides(part)]


def read_equations(text: str, names: Names, *, is_strict: bool = False) -> list[Equation]:
    """Return the equations of a text, and warn if it could also mean others.

    If ``is_strict``, no number may be added where it could be a mistyped name such as 2019.
    """
    adds_numbers = not (is_strict and any(map(_LIKE_ARITHMETIC.fullmatch, names.printed)))
    splits = list(names.splits(text))
    readings = []
    for tokens in splits:
        with contextlib.suppress(SurveyError):
            readings.append(_Reading(text, tokens, adds_numbers))
    # With no reading, that of the likeliest split raises its reason.
    likeliest, *others = readings or [_Reading(text, splits[0], adds_numbers)]

    for doubt in likeliest.doubts:
        warn(doubt, DataWarning)
    rivals = [reading for reading in others if reading.meaning != likeliest.meaning]
    if rivals:
        warn(
            f"{text!r} is read with the names {listing(likeliest.names)}, but could be read with "
            f"{listing(rivals[0].names)}. Put each name in backticks.",
            DataWarning,
        )
    return likeliest.equations


def texts_in(given: object) -> list[str] | None:
    """Return a text, or several, as a list; None for anything else."""
    if isinstance(given, str):
        return [given]
    is_flat_array = isinstance(given, np.ndarray | pd.Index | pd.Series) and given.ndim == 1
    if not (is_flat_array or isinstance(given, list | tuple)):
        return None
    items = list(given)  # type: ignore[call-overload]
    are_texts = items and all(isinstance(item, str) for item in items)
    return list(map(str, items)) if are_texts else None


def read_constraints(
    texts: Sequence[str], names: Names, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of ``R b = q``, where each name's key is its position in b."""
    equations = [equation for text in texts for equation in read_equations(text, names)]
    matrix = np.zeros((len(equations), size))
    for row, equation in zip(matrix, equations, strict=True):
        row[np.array(list(equation.weights))] = list(equation.weights.values())
    return matrix, np.array([equation.constant for equation in equations])


def by_position(values: Mapping[object, float], names: Names) -> dict[object, float]:
    """Return values by name or by position as values by position, which is each name's key."""
    placed: dict[object, float] = {}
    for label, value in values.items():
        position = label
        if not isinstance(label, int):
            name = names.find(":".join(map(str, label)) if isinstance(label, tuple) else str(label))
            if name is None:
                raise SurveyError(
                    f"There is no parameter {label!r}. {nearest(label, names.printed)}"
                )
            position = name.key
        if position in placed:
            raise SurveyError(f"The hypothesis gives {label!r} two values. Keep one.")
        placed[position] = value
    return placed


def numeric_constraints(given: object, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q of ``R b = q`` from statsmodels' other forms, such as R, or a pair of both."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(given)
    except (patsy.PatsyError, ValueError, IndexError) as error:
        raise SurveyError(
            f"The hypothesis cannot be read: {error}. Give text, or a matrix with a column for "
            f"each of the {len(names)} parameters."
        ) from None
    return parsed.coefs, parsed.constants.ravel()
