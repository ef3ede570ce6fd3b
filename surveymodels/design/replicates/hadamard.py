"""Hadamard matrices of near-minimal order, by Paley's two constructions and doubling."""

from __future__ import annotations

import math

import numpy as np

_ORDER_TWO = np.array([[1, 1], [1, -1]], dtype=np.int8)


def hadamard(min_order: int) -> np.ndarray:
    """Return a matrix of signs with orthogonal columns, of which the first is all ones.

    It is square, and its order is the first from ``min_order`` up that can be constructed here.
    """
    order = 4 * math.ceil(min_order / 4)
    matrix = _of_order(order)
    while matrix is None:
        order += 4
        matrix = _of_order(order)
    return matrix * matrix[:, :1]


def _of_order(order: int) -> np.ndarray | None:
    """Return a Hadamard matrix of this order; None if these constructions give none."""
    if order == 2:
        return _ORDER_TWO
    if order % 4 != 0:  # no Hadamard matrix has such an order
        return None
    if _is_prime(order - 1):  # Paley's first construction
        return _conference_matrix(order - 1) + np.eye(order, dtype=np.int8)
    if order % 8 == 4 and _is_prime(order // 2 - 1):  # his second, for a prime that is 1 modulo 4
        on_diagonal = np.kron(np.eye(order // 2, dtype=np.int8), [[1, -1], [-1, -1]])
        return np.kron(_conference_matrix(order // 2 - 1), _ORDER_TWO) + on_diagonal
    half = _of_order(order // 2)
    return None if half is None else np.kron(_ORDER_TWO, half)


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _conference_matrix(prime: int) -> np.ndarray:
    """Return the bordered matrix, of order ``prime + 1``, of quadratic characters modulo it."""
    residues = np.arange(prime)
    character = np.full(prime, -1, dtype=np.int8)
    character[residues**2 % prime] = 1
    character[0] = 0

    matrix = np.zeros((prime + 1, prime + 1), dtype=np.int8)
    matrix[1:, 1:] = character[np.subtract.outer(residues, residues) % prime]
    matrix[0, 1:] = 1
    matrix[1:, 0] = character[-1]  # that of -1, so the border is symmetric if the rest is
    return matrix
