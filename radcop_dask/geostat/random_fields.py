"""Stationary Gaussian fields on a regular grid, by circulant embedding and the FFT."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from radcop_dask.numerics.arrays import Floats


class GaussianFields(NamedTuple):
    """Standard normal fields of one `shape`, cut from a periodic grid of the size `padded`."""

    shape: tuple[int, int]
    padded: tuple[int, int]
    amplitude: Floats

    @classmethod
    def of(
        cls,
        correlation: Callable[[Floats], Floats],
        shape: tuple[int, int],
        spacing: tuple[float, float],
        reach: float,
    ) -> Self:
        """Embed a correlation that is a function of distance, and negligible beyond `reach`.

        `spacing` is the distance between rows and that between columns. A correlation that reaches
        much further than the grid cannot be embedded exactly, and comes out somewhat too low.
        """
        rows, columns = (
            scipy.fft.next_fast_len(size + int(min(reach / step, 3 * size)), real=True)
            for size, step in zip(shape, spacing, strict=True)
        )
        down, across = (
            step * np.minimum(np.arange(size), size - np.arange(size))
            for size, step in zip((rows, columns), spacing, strict=True)
        )
        power = np.maximum(scipy.fft.fft2(correlation(np.hypot(down[:, None], across))).real, 0)
        amplitude = np.sqrt(power / power.sum())[:, : columns // 2 + 1]
        # The real transform mirrors each column but the first and the middle one, which doubles it.
        amplitude[:, 1 : (columns + 1) // 2] /= np.sqrt(2)
        return cls(shape, (rows, columns), amplitude.astype(np.float32))

    def white(self, random: np.random.Generator) -> Floats:
        """Draw the independent standard normal numbers that make one field."""
        return random.standard_normal((*self.amplitude.shape, 2), np.float32)

    def colour(self, white: Floats) -> Floats:
        """Turn what `white` gives, or a mixture of unit variance of such, into a field."""
        spectrum = white.view(np.complex64)[..., 0] * self.amplitude
        lines = scipy.fft.ifft(spectrum, axis=0, norm="forward", overwrite_x=True)[: self.shape[0]]
        return scipy.fft.irfft(lines, self.padded[1], norm="forward")[:, : self.shape[1]]

    def draw(self, random: np.random.Generator) -> Floats:
        """Draw one float32 field."""
        return self.colour(self.white(random))
