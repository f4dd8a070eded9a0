"""Downscaling block by block, on tiles that depend on the grid and the factor alone."""

from functools import partial
from typing import NamedTuple, Self

import dask.array as da
import numpy as np

from radcop_dask.engine.tiling import tile_shape
from radcop_dask.stats.arrays import Floats, Integers
from radcop_dask.stats.downscaling.conservation import REACH
from radcop_dask.stats.downscaling.fields import HALO, MARGIN, Fields
from radcop_dask.stats.downscaling.subpixel import SubPixel
from radcop_dask.stats.downscaling.texture import Draw, Texture

BLOCK_VALUES = 2048**2  # 16 MiB of float32


class Span(NamedTuple):
    """A tile's coarse cells along an axis of `size` cells."""

    start: int
    stop: int
    size: int

    def widened(self, cells: int) -> Self:
        """Add cells on both sides, as far as the grid goes."""
        return type(self)(max(self.start - cells, 0), min(self.stop + cells, self.size), self.size)


class Maker(NamedTuple):
    """All that a block of fine rain needs, but for its coarse cells."""

    fields: Fields
    texture: Texture
    seed: int
    origin: tuple[int, int]


def in_blocks(coarse: da.Array, factor: int) -> da.Array:
    """Chunk a coarse cube so that each chunk gives at most `BLOCK_VALUES` fine values."""
    rows, columns = tile_shape(coarse.shape[1:], BLOCK_VALUES // factor**2)
    steps = max(BLOCK_VALUES // (rows * columns * factor**2), 1)
    return coarse.rechunk((steps, rows, columns))


def fine_rain(coarse: da.Array, steps: Integers, members: int, maker: Maker) -> da.Array:
    """Return `(member, time, y, x)` from what `in_blocks` gives."""
    lengths, *tiles = coarse.chunks
    rows, columns = (_spans(sizes) for sizes in tiles)
    surrounded = coarse
    for axis, spans in ((1, rows), (2, columns)):
        windows = (slice(*span.widened(HALO)[:2]) for span in spans)
        pieces = [surrounded[(slice(None),) * axis + (window,)] for window in windows]
        surrounded = da.concatenate([piece.rechunk({axis: -1}) for piece in pieces], axis)
    factor = maker.fields.factor
    return da.blockwise(
        partial(_fine_block, maker=maker),
        "mtyx",
        *(surrounded, "tyx"),
        *(da.arange(members, chunks=1), "m"),
        *(da.from_array(steps, (lengths,)), "t"),
        *(da.from_array(np.array(rows), (1, -1)), "yc"),
        *(da.from_array(np.array(columns), (1, -1)), "xc"),
        adjust_chunks={
            dim: tuple(size * factor for size in sizes)
            for dim, sizes in zip("yx", tiles, strict=True)
        },
        align_arrays=False,
        concatenate=True,
        token="downscale",
        meta=np.empty((0, 0, 0, 0), np.float32),
    )


def quantile_block(coarse: Floats, subpixel: SubPixel, level: float) -> Floats:
    """Return one quantile of each coarse cell's fine values."""
    quantile = coarse.copy()
    quantile[coarse > 0] = subpixel.quantiles(coarse[coarse > 0], np.array([level]))[:, 0]
    return quantile


def dry_block(coarse: Floats, subpixel: SubPixel) -> Floats:
    """Return the share of each coarse cell that is dry."""
    return subpixel.dry_fraction(coarse).astype(np.float32)


def _spans(sizes: tuple[int, ...]) -> list[Span]:
    stops = np.cumsum(sizes).tolist()
    return [Span(stop - size, stop, stops[-1]) for size, stop in zip(sizes, stops, strict=True)]


def _fine_block(
    coarse: Floats, member: Integers, steps: Integers, y: Integers, x: Integers, *, maker: Maker
) -> Floats:
    factor = maker.fields.factor
    padding, first, kept = [], [], []
    for span, origin in zip((Span(*y[0]), Span(*x[0])), maker.origin, strict=True):
        given, made = span.widened(HALO), span.widened(REACH)
        padding.append((MARGIN - made.start + given.start, MARGIN - given.stop + made.stop))
        first.append(origin + made.start)
        kept.append(slice((span.start - made.start) * factor, (span.stop - made.start) * factor))
    block = np.empty((1, len(steps), *(part.stop - part.start for part in kept)), np.float32)
    for fine, depths, step in zip(block[0], coarse, steps, strict=True):
        surrounded = np.pad(depths, padding, constant_values=np.nan)
        draw = Draw(maker.seed, int(member[0]), int(step), *first)
        fine[:] = maker.fields.make(surrounded, maker.texture, draw)[*kept]
    return block
