"""One step of HIRAIN on NumPy arrays.

The covariates give the terms of the trend. Each threshold with enough wet gauges gets a chain,
whose draws give the probabilities on the grid and then the members.
"""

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

_LEAST_COVERAGE = 0.5  # The fraction of the sites at which a covariate must have a value.
_SITES_PER_TERM = 3
# The fraction of a covariate's spread that the earlier terms must leave unexplained.
_LEAST_UNEXPLAINED = 0.01

_Outputs = Mapping[str, Numbers]


class Step(NamedTuple):
    """A step's end in seconds since 1970, its month, and its data. NaN is missing."""

    stamp: int
    month: int
    rain: Floats
    covariates_at_cells: Floats
    covariates_at_gauges: Floats


class Terms(NamedTuple):
    """The terms of the trend. Per covariate: whether it is `used`, and its statistics at sites."""

    used: Mask
    mean: Floats
    deviation: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def of(cls, at_sites: Floats) -> Self:
        """Choose, in order, the covariates `(covariate, site)` whose effect can be estimated."""
        count, sites = at_sites.shape
        terms = cls(np.zeros(count, bool), *np.zeros((4, count)))
        for index in np.flatnonzero(np.isfinite(at_sites).mean(1) >= _LEAST_COVERAGE):
            known = at_sites[index][np.isfinite(at_sites[index])].astype(float)
            is_constant = np.ptp(known) <= 1e-5 * np.abs(known).max()
            if is_constant or sites < _SITES_PER_TERM * (terms.used.sum() + 2):
                continue
            terms.mean[index], terms.deviation[index] = known.mean(), known.std()
            terms.lowest[index], terms.highest[index] = known.min(), known.max()
            terms.used[index] = True
            unexplained = np.linalg.qr(terms.design(at_sites).T.astype(float)).R[-1, -1]
            terms.used[index] = abs(unexplained) > _LEAST_UNEXPLAINED * np.sqrt(sites)
        return terms

    def design(self, covariates: Floats) -> Floats:
        """Return ones and the used covariates in standard units, as `(term, point)`.

        A missing value counts as the mean. Values are clipped to their range at the sites.
        """
        design = np.ones((1 + self.used.sum(), covariates.shape[1]), np.float32)
        for term, index in enumerate(np.flatnonzero(self.used), start=1):
            within = np.clip(covariates[index], self.lowest[index], self.highest[index])
            design[term] = np.nan_to_num((within - self.mean[index]) / self.deviation[index])
        return design


def is_separated(observed: Observations) -> bool:
    """Tell whether some trend is at least 0 at all wet gauges and at most 0 at all dry ones.

    The likelihood then never falls along that trend, so a flat prior gives an improper posterior.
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
    per_site = terms / sites
    return observed._replace(wet=observed.wet + per_site / 2, gauges=observed.gauges + per_site)


class _Geometry(NamedTuple):
    """What depends only on the reporting sites and the priors."""

    nodes: Integers
    network: Network
    neighbourhoods: Neighbourhoods


class Simulation:
    """Runs steps on one lattice, and reuses the geometry while the same gauges report."""

    def __init__(self, lattice: Lattice, settings: Settings) -> None:
        self._lattice, self._settings = lattice, settings
        self._thresholds = np.array(settings.thresholds)
        self._fields = LatentFields(lattice.shape, lattice.spacing)
        self._cells = np.ravel_multi_index(tuple(lattice.cells.T), lattice.shape)
        self._last: _Geometry | None = None

    def run(self, step: Step, out: _Outputs) -> None:
        """Write one step's results into `out`, whose arrays hold their fill values."""
        is_reporting = ~np.isnan(step.rain)
        rain, flags = step.rain[is_reporting], out["fit_flag"]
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

        sites = Sites.of(self._lattice.gauges[is_reporting])
        at_sites = sites.mean(step.covariates_at_gauges[:, is_reporting])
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

        # A threshold without a chain takes the probability of the highest one that has a chain,
        # scaled by the ratio of their wet gauges.
        wet_ratios = wet[fitted:] / wet[fitted - 1]
        design = terms.design(step.covariates_at_cells)
        _nest(self._probabilities(geometry, posteriors, design), wet_ratios, out["probability"])
        class_depths = depths_by_class(rain, self._thresholds, fitted)
        for member, depths in enumerate(out["precipitation"]):
            logits = self._logits(geometry, posteriors, design, step.stamp, member)
            if "member_probability" in out:
                _nest(expit(logits), wet_ratios, out["member_probability"][member])
            depths[:] = nested_depths(logits - self._cut(step.stamp, member), class_depths)
            out["rain_class"][member] = classify(depths, self._thresholds)

    def _geometry(self, nodes: Integers, priors: Priors) -> _Geometry:
        last = self._last
        if last is None or last.network.priors != priors or not np.array_equal(last.nodes, nodes):
            last = self._last = None  # Free the old network before building the new one.
            spacing = np.array(self._lattice.spacing)
            network = Network.of(nodes * spacing, priors)
            neighbourhoods = Neighbourhoods.of(self._lattice.cells * spacing, network)
            last = self._last = _Geometry(nodes, network, neighbourhoods)
        return last

    def _fit(
        self, network: Network, observed: Observations, stamp: int, index: int, out: _Outputs
    ) -> Posterior:
        """Run the chain of the threshold at `index`, and write its diagnostics."""
        flag = FitFlag(0)
        if is_separated(observed):
            is_all_wet = (observed.wet == observed.gauges).all()
            flag = FitFlag.ALL_GAUGES_WET if is_all_wet else FitFlag.COVARIATE_SEPARATES
            observed = with_pseudo_gauges(observed)
        # One seed for all thresholds makes a member's fields alike, so nesting loses little area.
        random = generator(self._settings.seed, "hirain chain", stamp)
        posterior = sample_posterior(network, observed, self._settings.schedule, random)
        diagnostics = assess_convergence(posterior.trace, network.ranges)._asdict()
        out["fit_flag"][index] |= flag.value | FitFlag.NOT_CONVERGED.value * diagnostics.pop(
            "has_failed"
        )
        diagnostics["field_acceptance"] = posterior.trace.field_acceptance
        diagnostics["range_acceptance"] = posterior.trace.range_acceptance
        diagnostics["range"] = network.ranges[posterior.trace.range_positions].mean()
        diagnostics["variance"] = posterior.variances.mean()
        for name, value in diagnostics.items():
            out[name][index] = value
        return posterior

    def _probabilities(
        self, geometry: _Geometry, posteriors: list[Posterior], design: Floats
    ) -> Floats:
        nodes, network, neighbourhoods = geometry
        probabilities = np.empty((len(posteriors), len(self._cells)), np.float32)
        for probability, posterior in zip(probabilities, posteriors, strict=True):
            mean = kriged_mean(self._fields, network, nodes, posterior).take(self._cells)
            probability[:] = predictive_probability(
                mean, design, neighbourhoods, network, posterior
            )
        return probabilities

    def _logits(
        self,
        geometry: _Geometry,
        posteriors: list[Posterior],
        design: Floats,
        stamp: int,
        member: int,
    ) -> Floats:
        """Draw a member's fields from one noise, so that heavy rain lies within light rain."""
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
        """Return the least logit that gives rain: THR's constant, or BNS's draw for each cell."""
        if self._settings.occurrence == "thr":
            return np.array(logit(self._settings.probability_cut), np.float32)
        random = generator(self._settings.seed, "hirain cut", stamp, member)
        return random.logistic(size=len(self._cells)).astype(np.float32)


def _nest(probabilities: Floats, wet_ratios: Floats, out: Floats) -> None:
    """Let no threshold be likelier than a lower one, and round to 0.001."""
    out[0] = probabilities[0]
    for index in range(1, len(probabilities)):
        np.minimum(out[index - 1], probabilities[index], out=out[index])
    out[len(probabilities) :] = wet_ratios[:, None] * out[len(probabilities) - 1]
    out.round(3, out=out)
