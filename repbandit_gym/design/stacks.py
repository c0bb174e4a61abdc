"""Linear algebra on long stacks of small arrays, one for each of T tasks.

NumPy treats a stack one small array at a time, and then spends most of its time between them. Where the arrays are many
and small, these functions lay the tasks side by side in memory instead, which is Fortran's order. Shapes stay the same,
and so do the results, up to rounding. Elementwise arithmetic on such results keeps that order, and its speed.
"""

import math

import numpy as np

from ..util.checks import Array

# Fewer tasks than this do not repay the further calls.
_MANY_TASKS = 512
# With more multiplications than this for one task, BLAS and LAPACK are as fast.
_FEW_MULTIPLICATIONS = 256
_FEW_COLUMNS = 32


def _is_long(num_tasks: int, multiplications: int) -> bool:
    return num_tasks >= _MANY_TASKS and multiplications <= _FEW_MULTIPLICATIONS


def _is_long_table(table: Array) -> bool:
    return table.ndim > 1 and len(table) >= _MANY_TASKS and math.prod(table.shape[1:]) <= _FEW_COLUMNS


def side_by_side(table: Array) -> Array:
    """The (T, ...) table, in the order of memory that is fastest for its shape."""
    return np.asfortranarray(table) if _is_long_table(table) else table


def rows_of(matrix: Array, rows: Array | slice) -> Array:
    """(T, b) these (T,) rows of an (a, b) matrix. For a slice they may be a view."""
    return side_by_side(matrix[rows] if isinstance(rows, slice) else matrix.take(rows, axis=0))


def mask_of(columns: Array, width: int) -> Array:
    """(T, width) True in each task's entry of the (T,) columns."""
    if len(columns) >= _MANY_TASKS and width <= _FEW_COLUMNS:
        return (np.arange(width)[:, None] == columns).T
    return np.arange(width) == columns[:, None]


def times(table: Array, matrix: Array) -> Array:
    """The product of a (T, a) table and one (a, b) matrix."""
    if table.ndim == 2 and len(table) >= _MANY_TASKS and matrix.shape[1] <= _FEW_COLUMNS:
        return (matrix.T @ table.T).T
    return table @ matrix


def products(first: Array, second: Array) -> Array:
    """(T, a, c) the products of (T, a, b) and (T, b, c) matrices. Either may have T = 1, and then serves all tasks."""
    if not _is_long(max(len(first), len(second)), math.prod(first.shape[1:]) * second.shape[2]):
        return first @ second
    return np.einsum("tab,tbc->tac", np.asfortranarray(first), np.asfortranarray(second), order="F")


def flattened(matrices: Array) -> Array:
    """(..., a * b) the rows of each (..., a, b) matrix, end to end."""
    if matrices.ndim == 3 and _is_long_table(matrices):
        return matrices.transpose(1, 2, 0).reshape(-1, len(matrices)).T
    return matrices.reshape(*matrices.shape[:-2], -1)


def inverses(grams: Array) -> Array:
    """The inverses of (T, r, r) positive definite matrices."""
    size = grams.shape[-1]
    if grams.ndim != 3 or not _is_long(len(grams), size**3):
        return np.linalg.inv(grams)
    # Gauss and Jordan's elimination, in place. Positive definite matrices need no exchange of rows.
    work = grams.transpose(1, 2, 0).copy()  # (r, r, T)
    for pivot in range(size):
        column = work[:, pivot].copy()
        work[:, pivot] = 0
        work[pivot, pivot] = 1
        work[pivot] /= column[pivot]
        for row in range(size):
            if row != pivot:
                work[row] -= column[row] * work[pivot]
    return work.transpose(2, 0, 1)


def eigenvalues(matrices: Array) -> Array:
    """(T, r) the rising eigenvalues of (T, r, r) symmetric matrices."""
    if matrices.shape[1] != 2 or len(matrices) < _MANY_TASKS:
        return np.linalg.eigvalsh(matrices)
    first = matrices[:, 0, 0]
    second = matrices[:, 1, 1]
    middle = (first + second) / 2
    radius = np.hypot((first - second) / 2, matrices[:, 1, 0])
    return np.stack([middle - radius, middle + radius]).T
