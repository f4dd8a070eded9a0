"""Cholesky factors `L`, and substitution with them.

LAPACK is not used: its last bits depend on its number of threads, and a Markov chain magnifies
them. The matrix of a whole network is packed, with the rows of its lower triangle end to end.
The `small` functions serve the kriging of a dozen gauges, on a square array.
"""

import math

import numpy as np

from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import borrowing_helper, helper, kernel


@helper
def row_of(packed: Floats, row: int) -> Floats:
    """Return a row up to and with its diagonal entry."""
    start = row * (row + 1) // 2
    return packed[start : start + row + 1]


@helper
def dot(first: Floats, second: Floats, count: int) -> float:
    """Return the inner product of the first entries, in the precision of `first`."""
    total = first.dtype.type(0)
    for index in range(count):
        total += first[index] * second[index]
    return total  # type: ignore[return-value]


@helper
def factorise(packed: Floats, size: int) -> float:
    """Replace a symmetric matrix by its factor `L`, and return the log determinant of `L`."""
    log_determinant = 0.0
    for row in range(size):
        entries = row_of(packed, row)
        solve(packed, entries[:row])
        entries[row] = math.sqrt(entries[row] - dot(entries, entries, row))
        log_determinant += math.log(entries[row])
    return log_determinant


@helper
def solve(factor: Floats, vector: Floats) -> None:
    """Replace `v` by the `x` of `L x = v`."""
    for row in range(len(vector)):
        entries = row_of(factor, row)
        vector[row] = (vector[row] - dot(entries, vector, row)) / entries[row]


@helper
def solve_transposed(factor: Floats, vector: Floats) -> None:
    """Replace `v` by the `x` of `L' x = v`."""
    for row in range(len(vector) - 1, -1, -1):
        entries = row_of(factor, row)
        vector[row] = value = vector[row] / entries[row]
        for column in range(row):
            vector[column] -= value * entries[column]


@kernel
def invert(packed: Floats, size: int) -> float:
    """Replace a positive definite matrix by its inverse, and return the log determinant it had."""
    log_determinant = 2 * factorise(packed, size)
    columns = np.zeros((size, size))  # Of the factor's inverse.
    for column in range(size):
        found = columns[column, column:]
        for row in range(column, size):
            entries = row_of(packed, row)[column:]
            remainder = (row == column) - dot(entries, found, row - column)
            found[row - column] = remainder / entries[-1]
    for row in range(size):
        entries = row_of(packed, row)
        for column in range(row + 1):
            entries[column] = dot(columns[row, row:], columns[column, row:], size - row)
    return log_determinant


@kernel
def multiply(packed: Floats, vectors: Floats) -> Floats:
    """Multiply each row of `vectors` by a symmetric matrix."""
    products = np.zeros(vectors.shape)
    for row in range(vectors.shape[1]):
        entries = row_of(packed, row)
        for index in range(len(vectors)):
            vector, product = vectors[index], products[index]
            product[row] = dot(entries, vector, row + 1)
            own = vector[row]
            for column in range(row):
                product[column] += own * entries[column]
    return products


# A small factor holds its diagonal inverted, so that substitution multiplies. Dividing row by row,
# as above, makes the conditional method's kriging up to 45 % slower, and multiplying above would
# change the last bits of every chain.
@borrowing_helper
def factorise_small_column(matrix: Floats, column: int, start: int, size: int) -> None:
    """Turn the next column of a lower triangle into that of `L`, in the rows from `start` on."""
    inverse = matrix[column, column]  # Right already if the column is before `start`.
    for row in range(max(column, start), size):
        total = matrix[row, column]
        for k in range(column):
            total -= matrix[row, k] * matrix[column, k]
        if row == column:
            matrix[row, column] = inverse = 1 / np.sqrt(total)
        else:
            matrix[row, column] = total * inverse


@borrowing_helper
def substitute_small(factor: Floats, row: int, value: float, solved: Floats) -> float:
    """Return one entry of the `x` of `L x = v`, given that of `v` and the earlier ones of `x`."""
    for column in range(row):
        value -= factor[row, column] * solved[column]
    return value * factor[row, row]


@borrowing_helper
def solve_small_transposed(factor: Floats, vector: Floats, size: int) -> None:
    """Replace `v` by the `x` of `L' x = v`."""
    for row in range(size - 1, -1, -1):
        total = vector[row]
        for later in range(row + 1, size):
            total -= factor[later, row] * vector[later]
        vector[row] = total * factor[row, row]
