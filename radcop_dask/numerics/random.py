"""Random numbers and noise fields that depend on a key alone, and so on no chunk or worker.

A noise field is a pure function of its key and the position, so any block can be made alone. Its
kernels work in integers: compiled float sums may round differently in the vectorised body of a loop
and in its remainder, which would let the edges of a block show in the last bit.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray

from radcop_dask.numerics.arrays import Floats, Integers
from radcop_dask.numerics.compiled import borrowing_helper, borrowing_kernel, helper, kernel

Indices = NDArray[np.int64]

_TICKS = 1024  # Positions are resolved to this many ticks between two lattice nodes.
_SUPPORT = 4  # Nodes per axis under a cubic B-spline.
_UNIT_WEIGHT = 4096
_WORD = 2**16
_NODE_DEVIATION = _WORD / 3**0.5  # Of the sum of four uniform words.
_FLOAT32_BITS = 24


def generator(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """Return the random numbers of one purpose and, say, one member and time stamp."""
    words = [seed, *purpose.encode(), len(counters), *(int(count) % 2**64 for count in counters)]
    # Fixed widths, so that no two keys spell the same words.
    return np.random.Generator(np.random.SFC64(np.array(words, np.uint64).view(np.uint32)))


def subsample(count: int, most: int) -> Integers:
    """Choose up to `most` indices at random: a stride could lock on to one hour or one gauge."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def noise_key(seed: int, name: str) -> np.uint64:
    """Derive the key of a field that is independent of those with another seed or name."""
    digest = hashlib.blake2b(f"{seed}/{name}".encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


@helper
def random_bits(key: np.uint64, counter: int) -> np.uint64:
    """Give the output of the SplitMix64 generator `counter` draws after the state `key`."""
    bits = key + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def keys_at(key: np.uint64, y: Floats, x: Floats, stamps: Integers) -> NDArray[np.uint64]:
    """Derive keys `(place, stamp)` from coordinates and times, whatever block they come in."""
    y_bits, x_bits = (np.array(axis, np.float64).view(np.int64) for axis in (y, x))
    return _keys_at(key, y_bits, x_bits, np.array(stamps, np.int64))


@kernel
def _keys_at(key: np.uint64, y: Indices, x: Indices, stamps: Indices) -> NDArray[np.uint64]:
    keys = np.empty((y.size, stamps.size), np.uint64)
    for place in range(y.size):
        place_key = random_bits(random_bits(key, y[place]), x[place])
        for step in range(stamps.size):
            keys[place, step] = random_bits(place_key, stamps[step])
    return keys


def uniform_noise(
    key: np.uint64, steps: Indices, rows: Indices, columns: Indices
) -> NDArray[np.float32]:
    """Draw independent values in [0, 1) on (steps, rows, columns)."""
    noise = np.empty((steps.size, rows.size, columns.size), np.float32)
    _draw_uniform(key, steps, rows, columns, noise)
    return noise


@borrowing_kernel
def _draw_uniform(
    key: np.uint64, steps: Indices, rows: Indices, columns: Indices, noise: Floats
) -> None:
    for t in range(steps.size):
        for y in range(rows.size):
            row_key = random_bits(random_bits(key, steps[t]), rows[y])
            for x in range(columns.size):
                bits = random_bits(row_key, columns[x]) >> np.uint64(64 - _FLOAT32_BITS)
                noise[t, y, x] = np.int32(bits) * np.float32(2.0**-_FLOAT32_BITS)


def smooth_noise(
    key: np.uint64,
    times: NDArray[np.float64],
    rows: NDArray[np.float64],
    columns: NDArray[np.float64],
) -> NDArray[np.float32]:
    """Sample a smooth, nearly standard normal field on (times, rows, columns).

    Its correlation falls to about a half at distance 1 along any axis, and is zero from 4 on.
    `rows` and `columns` hold one ascending line of positions per time, so the window can move.
    """
    times_, rows_, columns_ = (
        np.floor(positions * _TICKS).astype(np.int64) for positions in (times, rows, columns)
    )
    noise = np.empty((len(times), rows.shape[1], columns.shape[1]), np.float32)
    nodes = np.empty(_most_nodes(columns_), np.int64)
    lines = np.empty((_most_nodes(rows_), columns.shape[1]), np.int64)
    _interpolate_lattice(key, times_, rows_, columns_, nodes, lines, noise)
    return noise


def _spline_weights() -> Indices:
    """Tabulate the cubic B-spline, which is near enough to a Gaussian to favour no direction."""
    distance = np.abs(np.arange(_TICKS)[:, None] / _TICKS + 1 - np.arange(_SUPPORT))
    weights = (2 - distance) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3
    # With unit norm the variance is the same on and between the nodes, which hides the lattice.
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.rint(weights * _UNIT_WEIGHT).astype(np.int64)


_WEIGHTS = _spline_weights()


@borrowing_kernel
def _interpolate_lattice(
    key: np.uint64,
    times: Indices,
    rows: Indices,
    columns: Indices,
    nodes: Indices,
    lines: Indices,
    noise: Floats,
) -> None:
    """Interpolate one axis after the other, so that a cell costs 4 products instead of 64."""
    height, width = rows.shape[1], columns.shape[1]
    scale = np.float32(1 / (_NODE_DEVIATION * _UNIT_WEIGHT**3))
    for t in range(times.size):
        first_row, first_column = rows[t, 0] // _TICKS, columns[t, 0] // _TICKS
        for i in range(len(lines)):
            for j in range(len(nodes)):
                nodes[j] = _node_value(key, times[t], first_row + i, first_column + j)
            for x in range(width):
                node, tick = columns[t, x] // _TICKS - first_column, columns[t, x] % _TICKS
                total = 0
                for k in range(_SUPPORT):
                    total += _WEIGHTS[tick, k] * nodes[node + k]
                lines[i, x] = total
        for y in range(height):
            node, tick = rows[t, y] // _TICKS - first_row, rows[t, y] % _TICKS
            for x in range(width):
                total = 0
                for k in range(_SUPPORT):
                    total += _WEIGHTS[tick, k] * lines[node + k, x]
                noise[t, y, x] = np.float32(total) * scale


def _most_nodes(ticks: Indices) -> int:
    """Count the nodes under the longest line of positions."""
    return int((ticks[:, -1] // _TICKS - ticks[:, 0] // _TICKS).max(initial=0)) + _SUPPORT


@borrowing_helper
def _node_value(key: np.uint64, tick: int, row: int, column: int) -> np.int64:
    """Interpolate one node of the lattice in time."""
    node_key = random_bits(random_bits(key, row), column)
    total = np.int64(0)
    for k in range(_SUPPORT):
        total += _WEIGHTS[tick % _TICKS, k] * _bell_shaped(
            random_bits(node_key, tick // _TICKS + k)
        )
    return total


@borrowing_helper
def _bell_shaped(bits: np.uint64) -> np.int64:
    total = np.int64(0)
    for shift in (0, 16, 32, 48):
        total += np.int64((bits >> np.uint64(shift)) & np.uint64(_WORD - 1))
    return total - 2 * (_WORD - 1)
