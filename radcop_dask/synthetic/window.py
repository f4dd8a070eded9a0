"""A part of the synthetic archive, and the noise that belongs to it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from radcop_dask.stats.noise import Indices, noise_key, smooth_noise, uniform_noise

Field = NDArray[np.float32]


@dataclass(frozen=True)
class Window:
    """Hourly steps and 1 km cells by their index in the whole archive, whose grid has `shape`.

    Noise is asked for by name, and has the same value at a step and cell in every window.
    """

    seed: int
    shape: tuple[int, int]
    steps: Indices
    rows: Indices
    columns: Indices

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The shape of a field on this window."""
        return self.steps.size, self.rows.size, self.columns.size

    def uniform(self, name: str) -> Field:
        """Draw independent values in [0, 1) on (time, y, x)."""
        return uniform_noise(noise_key(self.seed, name), self.steps, self.rows, self.columns)

    def smooth(
        self, name: str, *, km: float, hours: float, drift: NDArray[np.float64] | None = None
    ) -> Field:
        """Draw standard normal values on (time, y, x) whose correlation halves over these scales.

        `drift` is how far the pattern has been carried at each step, in km along (y, x).
        """
        if drift is None:
            drift = np.zeros((self.steps.size, 2))
        rows, columns = self.rows - drift[:, :1], self.columns - drift[:, 1:]
        return smooth_noise(noise_key(self.seed, name), self.steps / hours, rows / km, columns / km)


def uniform_series(seed: int, name: str, steps: Indices) -> Field:
    """Draw one independent value in [0, 1) per step."""
    origin = np.zeros(1, np.int64)
    return uniform_noise(noise_key(seed, name), steps, origin, origin).ravel()


def smooth_series(seed: int, name: str, steps: Indices, *, hours: float) -> NDArray[np.float64]:
    """Draw one standard normal value per step, with a correlation that halves over `hours`."""
    origin = np.zeros((steps.size, 1))
    noise = smooth_noise(noise_key(seed, name), steps / hours, origin, origin)
    return noise.ravel().astype(np.float64)
