"""Hadamard matrices of near-minimal order, by Paley's two constructions and doubling."""

from __future__ import annotations

import math

import numpy as np

_DOUBLE = np.array([[1, 1], [1, -1]], dtype=np.int8)


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _conference(prime: int) -> np.ndarray:
    """Return the bordered matrix of quadratic characters modulo a prime."""
    character = np.full(prime, -1, dtype=np.int8)
    character[np.arange(prime) ** 2 % prime] = 1
    character[0] = 0
    matrix = np.zeros((prime + 1, prime + 1), dtype=np.int8)
    matrix[1:, 1:] = character[np.subtract.outer(np.arange(prime), np.arange(prime)) % prime]
    matrix[0, 1:] = 1
    matrix[1:, 0] = 1 if prime % 4 == 1 else -1
    return matrix


def _of_order(order: int) -> np.ndarray | None:
    if order == 2:
        return _DOUBLE
    if order % 4:
        return None
    if _is_prime(order - 1):
        return _conference(order - 1) + np.eye(order, dtype=np.int8)
    if order % 8 == 4 and _is_prime(order // 2 - 1):
        on_diagonal = np.kron(np.eye(order // 2, dtype=np.int8), [[1, -1], [-1, -1]])
        return np.kron(_conference(order // 2 - 1), _DOUBLE) + on_diagonal
    half = _of_order(order // 2)
    return None if half is None else np.kron(_DOUBLE, half)


def hadamard(least: int) -> np.ndarray:
    """Return a Hadamard matrix of order ``least`` or a little more, with a first column of ones."""
    order = 4 * math.ceil(least / 4)
    while (matrix := _of_order(order)) is None:
        order += 4
    return matrix * matrix[:, :1]
