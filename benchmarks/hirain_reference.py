"""HIRAIN as the thesis computes it, in plain NumPy: its chain, and dense regional covariances."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import expit

from radcop_dask.methods.hirain.priors import Priors
from radcop_dask.methods.hirain.sampler import Schedule

REGIONS = (4, 2)
BORDER_KM = 20.0


class DenseModel:
    """What depends on the range is factorised once, and serves all thresholds."""

    def __init__(self, points: np.ndarray, design: np.ndarray, priors: Priors) -> None:
        self.points, self.design, self.priors = points, design, priors
        self.ranges, distances = priors.ranges(), cdist(points, points)
        self.roots = [cholesky(np.exp(-distances / km), lower=True) for km in self.ranges]
        whitened = [solve_triangular(root, design, lower=True) for root in self.roots]
        self.bases, self.scales = zip(*map(np.linalg.qr, whitened), strict=True)
        self.constants = priors.log_masses() - [np.linalg.slogdet(r)[1] for r in self.scales]
        self.freedom = priors.variance_freedom + len(points) - design.shape[1]
        self.prior_squares = priors.variance_freedom * priors.variance_scale

    def chain(
        self, wet: np.ndarray, schedule: Schedule, random: np.random.Generator
    ) -> list[tuple[int, np.ndarray]]:
        """Return the draws: the range's position, and the whitened field."""

        def evaluate(position: int, white: np.ndarray) -> tuple[float, np.ndarray]:
            root, basis = self.roots[position], self.bases[position]
            field, residual = root @ white, white - basis @ (white @ basis)
            squares = self.prior_squares + residual @ residual
            density = (
                wet @ field - np.logaddexp(0, field).sum() - self.freedom / 2 * np.log(squares)
            )
            gradient = (wet - expit(field)) @ root - self.freedom / squares * residual
            return density + self.constants[position], gradient

        position, white = self.priors.likeliest(), random.normal(0, 3, len(wet))
        (density, gradient), step, draws = evaluate(position, white), 0.5, []
        for iteration in range(schedule.iterations):
            noise = random.standard_normal(len(wet))
            proposal = white + step**2 / 2 * gradient + step * noise
            proposed, slope = evaluate(position, proposal)
            back = (white - proposal - step**2 / 2 * slope) / step
            moved = proposed - density + (noise @ noise - back @ back) / 2 > -random.exponential()
            if moved:
                white, density, gradient = proposal, proposed, slope
            if 0 <= (other := position + round(random.normal(0, 4))) < len(self.ranges):
                proposed, slope = evaluate(other, white)
                if proposed - density > -random.exponential():
                    position, density, gradient = other, proposed, slope
            if iteration < schedule.burn_in:
                step *= np.exp(2 * (moved - 0.6) / (iteration + 10))
            elif (iteration + 1) % schedule.thinning == 0:
                draws.append((position, white))
        return draws

    def field(
        self,
        draw: tuple[int, np.ndarray],
        cells: np.ndarray,
        design: np.ndarray,
        regions: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Simulate region after region, each given the gauges and the borders of those before."""
        position, white = draw
        along = white @ self.bases[position]
        variance = (self.prior_squares + white @ white - along @ along) / random.chisquare(
            self.freedom
        )
        along += np.sqrt(variance) * random.standard_normal(len(along))
        coefficients = solve_triangular(self.scales[position], along)
        at_gauges = self.roots[position] @ white - self.design @ coefficients
        field = np.empty(len(cells))
        for region in np.unique(regions):
            own = cells[regions == region]
            is_near = (cells > own.min(0) - BORDER_KM) & (cells < own.max(0) + BORDER_KM)
            border = (regions < region) & is_near.all(1)
            known = np.vstack([self.points, cells[border]])
            root = cholesky(self._correlations(known, known, position), lower=True)
            between = self._correlations(known, own, position)
            mean = cho_solve((root, True), np.append(at_gauges, field[border])) @ between
            explained = solve_triangular(root, between, lower=True)
            covariance = self._correlations(own, own, position)
            covariance -= explained.T @ explained
            root = cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
            field[regions == region] = mean + np.sqrt(variance) * (
                root @ random.normal(size=len(own))
            )
        return field + design @ coefficients

    def _correlations(self, first: np.ndarray, second: np.ndarray, position: int) -> np.ndarray:
        values = cdist(first, second)
        values /= -self.ranges[position]
        return np.exp(values, out=values)
