"""One step of HIRAIN on NumPy arrays: a trend and a chain per threshold, and then the members."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit, logit

from radcop_dask.methods.hirain.fields import (
    LatentFields,
    Neighbourhoods,
    classify,
    depths_by_class,
    kriged_mean,
    nested_depths,
    predictive_probability,
)
from radcop_dask.methods.hirain.lattice import Lattice, Sites
from radcop_dask.methods.hirain.priors import Priors
from radcop_dask.methods.hirain.sampler import (
    Network,
    Observations,
    Posterior,
    assess_convergence,
    sample_posterior,
)
from radcop_dask.methods.hirain.settings import FitFlag, Settings
from radcop_dask.numerics.arrays import Floats, Integers, Mask, Numbers
from radcop_dask.numerics.random import generator

# JOINED: Covariates as the terms of a trend, and data that leave the trend without a posterior.

_LEAST_KNOWN = 0.5
_SITES_PER_TERM = 3
# The share of a covariate's spread that the earlier terms must leave unexplained.
_LEAST_NOVELTY = 0.01


class Terms(NamedTuple):
    """Per covariate: whether it is `used`, and what the sites have seen of it."""

    used: Mask
    mean: Floats
    deviation: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def of(cls, at_sites: Floats) -> Self:
        """Choose, in their order, the covariates `(covariate, site)` that the sites can judge."""
        count, sites = at_sites.shape
        terms = cls(np.zeros(count, bool), *np.zeros((4, count)))
        for index in np.flatnonzero(np.isfinite(at_sites).mean(1) >= _LEAST_KNOWN):
            known = at_sites[index][np.isfinite(at_sites[index])].astype(float)
            is_constant = np.ptp(known) <= 1e-5 * np.abs(known).max()
            if is_constant or sites < _SITES_PER_TERM * (terms.used.sum() + 2):
                continue
            terms.mean[index], terms.deviation[index] = known.mean(), known.std()
            terms.lowest[index], terms.highest[index] = known.min(), known.max()
            terms.used[index] = True
            unexplained = np.linalg.qr(terms.design(at_sites).T.astype(float)).R[-1, -1]
            terms.used[index] = abs(unexplained) > _LEAST_NOVELTY * np.sqrt(sites)
        return terms

    def design(self, covariates: Floats) -> Floats:
        """Return ones and the used covariates in standard units, as `(term, place)`.

        A missing value counts as the mean, and nothing goes beyond what the sites have seen.
        """
        design = np.ones((1 + self.used.sum(), covariates.shape[1]), np.float32)
        for term, index in enumerate(np.flatnonzero(self.used), start=1):
            within = np.clip(covariates[index], self.lowest[index], self.highest[index])
            design[term] = np.nan_to_num((within - self.mean[index]) / self.deviation[index])
        return design


def is_separated(observed: Observations) -> bool:
    """Tell whether some trend is at least 0 at all wet gauges and at most 0 at all dry ones.

    The likelihood then never falls along that trend, and a flat prior has no posterior.
    """
    has_wet, has_dry = observed.wet > 0, observed.wet < observed.gauges
    if len(observed.design) == 1:
        return not (has_wet.any() and has_dry.any())
    signed = np.hstack([observed.design[:, has_wet], -observed.design[:, has_dry]]).T
    best = linprog(-signed.sum(0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return not best.success or -best.fun > 1e-5


def with_pseudo_gauges(observed: Observations) -> Observations:
    """Spread half a wet and half a dry gauge per term over the sites, as Jeffreys's prior would."""
    terms, sites = observed.design.shape
    share = terms / sites
    return observed._replace(wet=observed.wet + share / 2, gauges=observed.gauges + share)


# JOINED: One step of HIRAIN on NumPy arrays: a chain per threshold, the probabilities, the members.

Outputs = Mapping[str, Numbers]


class Step(NamedTuple):
    """A step's end in seconds since 1970, its month, and its data. NaN is missing."""

    stamp: int
    month: int
    rain: Floats
    covariates_at_cells: Floats
    covariates_at_gauges: Floats


class _Geometry(NamedTuple):
    nodes: Integers
    network: Network
    near: Neighbourhoods


class Simulation:
    """Runs steps on one lattice, and keeps what the next step can use if the same gauges report."""

    def __init__(self, lattice: Lattice, settings: Settings) -> None:
        self._lattice, self._settings = lattice, settings
        self._thresholds = np.array(settings.thresholds)
        self._fields = LatentFields(lattice.shape, lattice.spacing)
        self._cells = np.ravel_multi_index(tuple(lattice.cells.T), lattice.shape)
        self._last: _Geometry | None = None

    def run(self, step: Step, out: Outputs) -> None:
        """Fill the blank variables of one step."""
        reports = ~np.isnan(step.rain)
        rain, flags = step.rain[reports], out["fit_flag"]
        classes = classify(rain, self._thresholds)
        wet = (classes > np.arange(len(self._thresholds))[:, None]).sum(1)
        out["reporting_gauges"][...], out["wet_gauges"][:] = len(rain), wet
        if "covariate_missing" in out:
            out["covariate_missing"][:] = np.isnan(step.covariates_at_cells).sum(0)
        if not rain.size:
            flags |= FitFlag.NO_GAUGES.value
            return
        fitted = int((wet >= self._settings.min_wet_gauges).sum())
        flags[fitted:] = np.where(wet[fitted:], FitFlag.TOO_FEW_WET_GAUGES, FitFlag.NO_WET_GAUGE)
        if not wet[0]:
            for name in out.keys() & {"probability", "member_probability", "precipitation"}:
                out[name][:] = 0
            out["rain_class"][:] = 0
        if not fitted:
            return

        sites = Sites.of(self._lattice.gauges[reports])
        at_sites = sites.mean(step.covariates_at_gauges[:, reports])
        terms = Terms.of(at_sites)
        flags[:fitted] |= (
            FitFlag.GAUGES_POOLED.value * sites.is_pooled
            | FitFlag.COVARIATE_MISSING.value * bool(np.isnan(at_sites).any())
            | FitFlag.COVARIATE_UNUSABLE.value * (not terms.used.all())
        )
        flags[:fitted][np.diff(wet, append=0)[:fitted] == 0] |= FitFlag.CLASS_WITHOUT_GAUGE.value
        geometry = self._geometry(sites.nodes, self._settings.priors(step.month))
        gauges, design = sites.total(np.ones(len(rain))), terms.design(at_sites).astype(float)
        posteriors = []
        for index in range(fitted):
            observed = Observations(sites.total((classes > index).astype(float)), gauges, design)
            posteriors.append(self._fit(geometry.network, observed, step.stamp, index, out))
            if "coefficient" in out:
                out["coefficient"][terms.used, index] = posteriors[-1].coefficients.mean(0)[1:]

        # A threshold without a chain of its own takes its share of the highest that has one.
        shares = wet[fitted:] / wet[fitted - 1]
        design = terms.design(step.covariates_at_cells)
        _nest(self._probabilities(geometry, posteriors, design), shares, out["probability"])
        pools = depths_by_class(rain, self._thresholds, fitted)
        for member, depths in enumerate(out["precipitation"]):
            logits = self._logits(geometry, posteriors, design, step.stamp, member)
            if "member_probability" in out:
                _nest(expit(logits), shares, out["member_probability"][member])
            depths[:] = nested_depths(logits - self._cut(step.stamp, member), pools)
            out["rain_class"][member] = classify(depths, self._thresholds)

    def _geometry(self, nodes: Integers, priors: Priors) -> _Geometry:
        last = self._last
        if last is None or last.network.priors != priors or not np.array_equal(last.nodes, nodes):
            last = self._last = None  # Two networks need not be held at once.
            spacing = np.array(self._lattice.spacing)
            network = Network.of(nodes * spacing, priors)
            near = Neighbourhoods.of(self._lattice.cells * spacing, network)
            last = self._last = _Geometry(nodes, network, near)
        return last

    def _fit(
        self, network: Network, observed: Observations, stamp: int, index: int, out: Outputs
    ) -> Posterior:
        flag = FitFlag(0)
        if is_separated(observed):
            is_all_wet = (observed.wet == observed.gauges).all()
            flag = FitFlag.ALL_GAUGES_WET if is_all_wet else FitFlag.COVARIATE_SEPARATES
            observed = with_pseudo_gauges(observed)
        # With one seed for all thresholds, a member's fields are alike, and nesting costs little.
        random = generator(self._settings.seed, "hirain chain", stamp)
        posterior = sample_posterior(network, observed, self._settings.schedule, random)
        found = assess_convergence(posterior.trace, network.ranges)._asdict()
        out["fit_flag"][index] |= flag.value | FitFlag.NOT_CONVERGED.value * found.pop("has_failed")
        found["field_acceptance"] = posterior.trace.field_acceptance
        found["range_acceptance"] = posterior.trace.range_acceptance
        found["range"] = network.ranges[posterior.trace.range_positions].mean()
        found["variance"] = posterior.variances.mean()
        for name, value in found.items():
            out[name][index] = value
        return posterior

    def _probabilities(
        self, geometry: _Geometry, posteriors: list[Posterior], design: Floats
    ) -> Floats:
        nodes, network, near = geometry
        chances = np.empty((len(posteriors), len(self._cells)), np.float32)
        for chance, posterior in zip(chances, posteriors, strict=True):
            mean = kriged_mean(self._fields, network, nodes, posterior).take(self._cells)
            chance[:] = predictive_probability(mean, design, near, network, posterior)
        return chances

    def _logits(
        self,
        geometry: _Geometry,
        posteriors: list[Posterior],
        design: Floats,
        stamp: int,
        member: int,
    ) -> Floats:
        """Draw a member's fields from one noise, so that heavy rain lies in the cores of light."""
        noise = self._fields.noise(generator(self._settings.seed, "hirain field", stamp, member))
        logits = np.empty((len(posteriors), len(self._cells)), np.float32)
        for field, posterior in zip(logits, posteriors, strict=True):
            field[:] = self._fields.conditional(
                noise,
                posterior.variances[member],
                geometry.network,
                posterior.range_positions[member],
                geometry.nodes,
                posterior.residuals[member],
            ).take(self._cells)
            for coefficient, term in zip(posterior.coefficients[member], design, strict=True):
                field += np.float32(coefficient) * term
        return logits

    def _cut(self, stamp: int, member: int) -> Floats:
        """Return the logit from which on it rains: THR's constant, or BNS's draw for each cell."""
        if self._settings.occurrence == "thr":
            return np.array(logit(self._settings.probability_cut), np.float32)
        random = generator(self._settings.seed, "hirain cut", stamp, member)
        return random.logistic(size=len(self._cells)).astype(np.float32)


def _nest(chances: Floats, shares: Floats, out: Floats) -> None:
    """Let no threshold be likelier than a lower one, and round to 0.001."""
    out[0] = chances[0]
    for index in range(1, len(chances)):
        np.minimum(out[index - 1], chances[index], out=out[index])
    out[len(chances) :] = shares[:, None] * out[len(chances) - 1]
    out.round(3, out=out)
