"""The part of a record that says what is estimated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from surveymodels.estimation.records.definition import (
    Definition,
    KnownNumbers,
    Operation,
    Sign,
    estimators_of,
)
from surveymodels.linalg.matrices import Matrix

Kind = Literal["value", "count", "proportion"]  # a count, like a proportion, is never negative

_ROUNDING = 1e-12  # a whole this near 1, as after scaling up and down again, is 1


@dataclass(frozen=True)
class Estimand:
    """What some estimates are of, and what sort of quantity that is. Arrays are by entry."""

    definition: Definition
    kind: Kind
    wholes: np.ndarray  # 1 for a proportion, 100 for a percentage, NaN for an entry that is neither
    is_amount: np.ndarray  # in a variable's own units, as against a number or a share of units
    is_total: bool  # so that a domain with no sample counts as zero
    # The power of the population's size that it grows with: 1 for a total, 0 for a mean, and None
    # after a factor that may have been that size.
    size_power: int | None

    @classmethod
    def of(cls, definition: Definition, size: int, kind: Kind, is_total: bool) -> Estimand:
        """Return the estimand of ``size`` entries straight from an estimator, or of numbers."""
        is_amount = kind == "value" and not isinstance(definition, KnownNumbers)
        estimand = cls(
            definition,
            kind="value",
            wholes=np.full(size, np.nan),
            is_amount=np.full(size, is_amount),
            is_total=is_total,
            size_power=1 if is_total else 0,
        )
        return estimand.of_kind(kind)

    @property
    def title(self) -> str:
        return self.definition.title

    @property
    def counts_units(self) -> bool:
        """Whether it comes from counts of all units alone, as a population's size does."""
        return all(estimator.counts_units for estimator in estimators_of(self.definition))

    def of_kind(self, kind: Kind, wholes: np.ndarray | None = None) -> Estimand:
        """Return it with another kind and other wholes. If all wholes are 1, it is a proportion."""
        if wholes is None:
            wholes = np.full(len(self.wholes), np.nan)
        if kind == "proportion" or (np.abs(wholes - 1) < _ROUNDING).all():
            return replace(self, kind="proportion", wholes=np.ones(len(wholes)))
        return replace(self, kind=kind, wholes=wholes)

    def as_shares(self, kind: Kind) -> Estimand:
        """Return it as the ratio of two quantities in the same units."""
        no_units = np.zeros(len(self.wholes), dtype=bool)
        return replace(self, is_amount=no_units, is_total=False, size_power=0).of_kind(kind)

    def selected(self, positions: np.ndarray) -> Estimand:
        wholes = self.wholes[positions]
        chosen = replace(self, wholes=wholes, is_amount=self.is_amount[positions])
        return chosen.of_kind(self.kind, wholes)

    def mapped(self, sources: Matrix) -> Estimand:
        """Return the estimand of linear combinations, of which the caller may know the kind.

        ``sources[i, j] > 0`` if result i depends on entry j.
        """
        return replace(
            self,
            kind="value",
            wholes=np.full(sources.shape[0], np.nan),
            is_amount=sources @ self.is_amount.astype(float) > 0,
        )

    def combined(self, sign: Sign, other: Estimand) -> Estimand:
        """Return the estimand of arithmetic on two sets of the same entries."""
        if sign == "/":  # the units of two amounts cancel
            is_amount = self.is_amount & ~other.is_amount
        else:
            is_amount = self.is_amount | other.is_amount
        return Estimand(
            Operation(sign, (self.definition, other.definition)),
            kind="value",
            wholes=np.full(len(self.wholes), np.nan),
            is_amount=is_amount,
            is_total=sign in ("+", "-") and self.is_total and other.is_total,
            size_power=self._combined_power(sign, other),
        )

    def _combined_power(self, sign: Sign, other: Estimand) -> int | None:
        """Return the result's ``size_power``. A known factor may be the size, so it gives None."""
        estimated = [
            operand for operand in (self, other) if not isinstance(operand.definition, KnownNumbers)
        ]
        powers = [operand.size_power for operand in estimated if operand.size_power is not None]
        if sign in ("+", "-"):
            return max(powers) if len(powers) == len(estimated) else None
        if len(powers) < 2:
            return None
        return powers[0] + powers[1] if sign == "*" else powers[0] - powers[1]

    @classmethod
    def concatenated(cls, parts: Sequence[Estimand]) -> Estimand:
        return cls._common(
            parts,
            Operation("join", tuple(part.definition for part in parts)),
            np.concatenate([part.wholes for part in parts]),
            np.concatenate([part.is_amount for part in parts]),
        )

    @classmethod
    def pooled(cls, parts: Sequence[Estimand]) -> Estimand:
        """Return the estimand of a mean over imputations, given each one's."""
        wholes = np.array([part.wholes for part in parts])
        return cls._common(
            parts,
            Operation("pool", (parts[0].definition,), {"count": len(parts)}),
            np.where(np.ptp(wholes, axis=0) == 0, wholes[0], np.nan),
            np.any([part.is_amount for part in parts], axis=0),
        )

    @classmethod
    def _common(
        cls,
        parts: Sequence[Estimand],
        definition: Definition,
        wholes: np.ndarray,
        is_amount: np.ndarray,
    ) -> Estimand:
        """Return an estimand that is of a kind, or is a total, only if all the parts are."""
        kind = parts[0].kind if len({part.kind for part in parts}) == 1 else "value"
        is_total = all(part.is_total for part in parts)
        return cls(definition, kind, wholes, is_amount, is_total, parts[0].size_power)
