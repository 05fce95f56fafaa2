"""Block means by numerical integration.

Nodes spread over a block converge slowly, because every node carries the short waves that the true
mean averages away. So only the long waves are integrated over the area. For the rest, Green's
theorem turns the mean into an integral around the edge of a smoother function: a 5° mean anomaly
then takes some 400 nodes where the area would need 25,000.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xcolloc.covariance.engine.series import DegreeFilter, Spectrum, damped, sampled_spectrum
from xcolloc.covariance.engine.terms import Term, point_terms, term
from xcolloc.geometry import RADIUS, Array, Sites, block_areas, block_sides, gauss_rule
from xcolloc.quantities import Part, Quantity

# The integration error, as a share of the rms of the signal that is shorter than the block.
ALIASING = 2e-4
_AREA_NODES = 4
_EDGE_NODES = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_INVERSE_LAPLACIAN = DegreeFilter(poles=(-1, 0))


@dataclass(frozen=True)
class Rule:
    last_area_degree: int
    area_nodes: int
    edge_nodes: int  # along each side; none if the area nodes resolve the whole signal


def rules(spectrum: Spectrum, quantity: Quantity, sites: Sites) -> Iterator[tuple[Rule, Array]]:
    """Yield each rule of integration with its rows. A block's rule depends on that block alone."""
    size = np.radians(np.maximum(*block_sides(sites.boxes)))
    level = np.ceil(2 * np.log2(np.maximum(size, 1e-9)))
    height = np.minimum(sites.height, 0) + 2 ** np.floor(np.log2(np.maximum(sites.height, 1))) - 1
    keys, inverse = np.unique(np.stack([level, height], axis=1), axis=0, return_inverse=True)
    chosen = [_rule(spectrum, quantity, 2 ** (k / 2), h, ALIASING) for k, h in keys]
    for rule in dict.fromkeys(chosen):
        yield rule, np.flatnonzero(np.array([other == rule for other in chosen])[inverse.ravel()])


@functools.lru_cache(maxsize=1024)
def _rule(
    spectrum: Spectrum, quantity: Quantity, size: float, height: float, aliasing: float
) -> Rule:
    degrees, widths, variances = sampled_spectrum(spectrum)
    lift = 2 * math.log1p(height / RADIUS)
    power = np.nan_to_num(damped(widths * variances * quantity.power(degrees), degrees, lift))
    cycles = degrees * size
    allowed = aliasing**2 * max(power[cycles > np.pi].sum(), 1e-6 * power.sum())
    # Parallels curve, so wide blocks need more nodes whatever the degree.
    least = _AREA_NODES + int(4 * size)
    for count in (2, 3, least, least + 2) if size < 0.01 else (least, least + 2):
        if np.sum(power * _gauss_error(count, cycles) ** 2) <= allowed:
            return Rule(0, count, 0)
    last = 2 ** max(math.floor(math.log2(2 / size)), 0)
    flux = np.where(degrees > last, 2 * power / np.maximum(cycles, 1) ** 2, 0.0)
    for count in _EDGE_NODES:
        if count >= least and np.sum(flux * _gauss_error(count, cycles) ** 2) <= allowed:
            break
    return Rule(last, least, count)


def _gauss_error(count: int, radians_across: Array) -> Array:
    """Estimate the error of a Gauss mean of a unit wave, at most that of a random sample."""
    phase = np.maximum(radians_across, 1e-30)
    logarithm = 4 * math.lgamma(count + 1) - 3 * math.lgamma(2 * count + 1)
    logarithm = logarithm - math.log(2 * count + 1) + 2 * count * np.log(phase)
    return np.asarray(np.exp(np.minimum(logarithm, -0.5 * math.log(count))))


def smooth_node_count(spectrum: Spectrum, sites: Sites) -> int:
    """Count the area nodes a side for distant blocks, where only a jump in the spectrum ripples."""
    size = float(np.radians(np.maximum(*block_sides(sites.boxes))).max())
    return 4 + math.ceil(spectrum._listed_degrees() * size / 2.5)


def area_terms(quantity: Quantity, sites: Sites, count: int) -> list[Term]:
    nodes, weights = sites.area_nodes(count, count)
    return point_terms(quantity, nodes, weights * quantity.scale(sites)[:, None])


def block_terms(quantity: Quantity, sites: Sites, rule: Rule) -> list[Term]:
    if not rule.edge_nodes:
        return area_terms(quantity, sites, rule.area_nodes)
    scale = quantity.scale(sites)[:, None]
    nodes, weights = sites.area_nodes(rule.area_nodes, rule.area_nodes)
    terms = point_terms(quantity, nodes, weights * scale, DegreeFilter(last=rule.last_area_degree))
    edges = _Edges(sites, rule.edge_nodes)
    for part in quantity.parts:
        short = DegreeFilter(part.zeros, first=rule.last_area_degree + 1)
        terms += edges.mean_of(part, short, scale * part.factor)
    return terms


class _Edges:
    """Nodes on the north, south, east and west sides of blocks, in that order."""

    def __init__(self, sites: Sites, count: int) -> None:
        self._sites, self._count = sites, count
        west, east, south, north = sites.boxes.T[:, :, None]
        x, weights = gauss_rule(count)
        across, up, same = west + (east - west) * x, south + (north - south) * x, np.ones(count)
        lat = np.hstack([north * same, south * same, up, up])
        self._nodes = sites.nodes(np.hstack([across, across, east * same, west * same]), lat)
        self._phi = np.radians(lat)
        self._on_parallel = np.repeat([True, True, False, False], count)
        self._outward = np.repeat([1.0, -1.0, 1.0, -1.0], count)
        span = np.radians(np.where(self._on_parallel, east - west, north - south))
        # dλ or dφ, signed outward and divided by the area
        self._step = span * np.tile(weights, 4) * self._outward / block_areas(sites.boxes)[:, None]

    def mean_of(self, part: Part, filter: DegreeFilter, scale: Array) -> list[Term]:
        if part.spin == 0:
            return [self._scalar(filter, scale)]
        turn = np.radians(part.spin * part.azimuths(self._sites))[:, None]
        cos, sin = (np.round(wave(turn), 15) * scale for wave in (np.cos, np.sin))
        return (self._slope if part.spin == 1 else self._shear)(filter, cos, sin)

    def _term(
        self, spin: int, filter: DegreeFilter, on_parallels: Array, on_meridians: Array
    ) -> Term:
        weights = self._step * np.where(self._on_parallel, on_parallels, on_meridians)
        return term(spin, filter, self._nodes, weights)

    def _scalar(self, filter: DegreeFilter, scale: Array) -> Term:
        """Apply Green's theorem: ∫ T dσ = −∮ ∂/∂normal [T / n(n+1)] ds."""
        weights = -scale * self._step * np.where(self._on_parallel, np.cos(self._phi), 1.0)
        azimuth = np.tile(np.where(self._on_parallel, 0.0, 90.0), len(self._sites))
        return term(1, filter * _INVERSE_LAPLACIAN, self._nodes, weights, azimuth)

    def _slope(self, filter: DegreeFilter, north: Array, east: Array) -> list[Term]:
        """Integrate slopes by parts.

        To the north, ∫ ∂T/∂φ dσ = [∫ T cos φ dλ] + ∫ T tan φ dσ. To the east it is [∫ T dφ].
        """
        terms = [self._term(0, filter, north * np.cos(self._phi), east)]
        if north.any():
            count = min(max(self._count // 3, _AREA_NODES), 24)
            nodes, weights = self._sites.area_nodes(count, count)
            tangent = np.tan(np.radians(nodes.lat)).reshape(weights.shape)
            terms.append(term(0, filter, nodes, north * weights * tangent))
        return terms

    def _shear(self, filter: DegreeFilter, plus: Array, cross: Array) -> list[Term]:
        """Integrate (T_nn − T_ee) / 2 (`plus`) and T_ne (`cross`) by parts, twice."""
        terms = [
            self._term(1, filter, plus * np.cos(self._phi), cross),
            self._term(0, filter, plus * np.sin(self._phi), cross * np.tan(self._phi)),
        ]
        if plus.any():
            terms.append(self._scalar(filter * DegreeFilter((-2, 1)), plus / 2))
        return terms
