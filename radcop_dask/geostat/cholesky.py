"""Cholesky factors `L`, and substitution with them.

LAPACK is not used: its last bits depend on its number of threads, and a Markov chain magnifies
them. A matrix is packed, with the rows of its lower triangle end to end.
"""

import math

import numpy as np

from radcop_dask.numerics.arrays import Floats
from radcop_dask.numerics.compiled import borrowing_helper, helper, kernel


@helper
def row_start(row: int) -> int:
    """Return where a row begins. A `borrowing_helper` slices there, as it cannot call `row_of`."""
    return row * (row + 1) // 2


@helper
def row_of(packed: Floats, row: int) -> Floats:
    """Return a row up to and with its diagonal entry."""
    start = row_start(row)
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
        log_determinant += math.log(factorise_row(packed, row))
    return log_determinant


@borrowing_helper
def factorise_row(packed: Floats, row: int) -> float:
    """Turn one row into that of `L`, given the rows above, and return its diagonal entry."""
    entries = packed[row_start(row) :]
    solve(packed, entries[:row])
    entries[row] = diagonal = math.sqrt(entries[row] - dot(entries, entries, row))
    return diagonal


@borrowing_helper
def solve(factor: Floats, vector: Floats) -> None:
    """Replace `v` by the `x` of `L x = v`."""
    for row in range(len(vector)):
        substitute(factor, vector, row)


@borrowing_helper
def substitute(factor: Floats, vector: Floats, row: int) -> None:
    """Do that for one entry, given those of `x` before it."""
    entries = factor[row_start(row) :]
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
