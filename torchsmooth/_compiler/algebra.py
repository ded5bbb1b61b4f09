"""Unrolled linear algebra on arrays of scalars."""

import numpy as np

from .expression import Array, apply, where


def zeros(*shape: int) -> Array:
    return np.full(shape, 0.0, dtype=object)


def diag(vector: Array) -> Array:
    return with_diagonal(zeros(len(vector), len(vector)), vector)


def beside(matrix: Array, column: Array) -> Array:
    return np.column_stack([matrix, column])


def with_diagonal(matrix: Array, vector: Array) -> Array:
    result = matrix.copy()
    np.fill_diagonal(result, vector)
    return result


def mirrored(matrix: Array) -> Array:
    """The symmetric matrix with this lower triangle; the upper one is then never computed."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def cholesky(matrix: Array, semidefinite: bool = False) -> tuple[Array, Array]:
    """The lower factor and the reciprocals of its diagonal.

    A pivot that is not positive gives a zero column if `semidefinite`, and NaN otherwise.
    """
    size = len(matrix)
    lower, reciprocals = zeros(size, size), zeros(size)
    for j in range(size):
        column = matrix[j:, j] - (lower[j:, :j] @ lower[j, :j] if j else 0.0)
        reciprocal = apply("div", 1.0, apply("sqrt", column[0]))
        if semidefinite:
            reciprocal = where(apply("lt", 0.0, column[0]), reciprocal, 0.0)
        lower[j:, j], reciprocals[j] = column * reciprocal, reciprocal
    return lower, reciprocals


def ldl(matrix: Array) -> tuple[Array, Array]:
    """U and 1 / D in matrix = U D U', with U unit lower; NaN where a pivot is not positive."""
    size = len(matrix)
    unit, scaled, reciprocals = diag(zeros(size) + 1.0), zeros(size, size), zeros(size)
    for j in range(size):
        scaled[j:, j] = matrix[j:, j] - (scaled[j:, :j] @ unit[j, :j] if j else 0.0)
        pivot = scaled[j, j]
        reciprocals[j] = where(apply("lt", 0.0, pivot), apply("div", 1.0, pivot), np.nan)
        unit[j + 1 :, j] = scaled[j + 1 :, j] * reciprocals[j]
    return unit, reciprocals


def solve_lower(lower: Array, reciprocals: Array, right: Array) -> Array:
    """lower^-1 right, for a vector or a matrix; the diagonal is given by its `reciprocals`."""
    result = right.copy()
    for i in range(len(lower)):
        known = lower[i, :i] @ result[:i] if i else 0.0
        result[i] = (right[i] - known) * reciprocals[i]
    return result


def solve_upper(upper: Array, reciprocals: Array, right: Array) -> Array:
    return solve_lower(upper[::-1, ::-1], reciprocals[::-1], right[::-1])[::-1]
