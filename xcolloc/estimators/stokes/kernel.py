"""Stokes' function integrated over cells."""

import functools
from dataclasses import dataclass

import numpy as np

from xcolloc.covariance.engine.legendre import legendre_sum
from xcolloc.ellipsoids import normal_gravity
from xcolloc.geometry import RADIUS, Array, Sites, block_areas, block_sides, chord, heading_vectors
from xcolloc.support.compiled import compiled, compiled_helper

# Cells closer than this many sides are integrated, and others taken at their centre.
_NEAR = 4.2
_EDGE_PIECES = 3


@dataclass(frozen=True, eq=False)
class StokesCells:
    vectors: Array
    bounds: Array  # radians
    areas: Array
    sides: Array  # radians

    @classmethod
    def from_bounds(cls, bounds: Array) -> "StokesCells":
        centres = Sites.at(bounds[:, :2].mean(axis=1), bounds[:, 2:].mean(axis=1))
        sides = np.radians(np.maximum(*block_sides(bounds)))
        return cls(centres.vectors, np.radians(bounds), block_areas(bounds), sides)

    def __getitem__(self, rows: slice) -> "StokesCells":
        return StokesCells(
            self.vectors[rows], self.bounds[rows], self.areas[rows], self.sides[rows]
        )


@dataclass(frozen=True)
class StokesKernel:
    """Stokes' function less its degrees 2 to `degree` (Wong and Gore), and zero beyond `cap`.

    `resolution` is the side of the smallest cell. It and `cap` are in degrees.
    """

    resolution: float
    degree: int = 0
    cap: float = 180.0

    @functools.cached_property
    def _remainder(self) -> Array:
        """The function less its singular part 1 / s, at even steps of s = sin(ψ / 2)."""
        count = int(np.clip(max(40 / np.radians(self.resolution), 400 * self.degree), 4_000, 2e6))
        s = np.maximum(np.arange(count + 2), 0.2) / count
        t = 1 - 2 * s * s
        remainder = 1 - 6 * s - 5 * t - 3 * t * np.log(s + s * s)
        n = np.arange(self.degree + 1.0)
        low = np.where(n > 1, (2 * n + 1) / np.maximum(n - 1, 1), 0.0)
        return np.asarray(remainder - legendre_sum(low, 4 * np.minimum(s, 1) ** 2))

    def weights(self, sites: Sites, cells: StokesCells) -> Array:
        """Compute the metres of geoid at each point per mGal in each cell (Rummel 1978, eq. 3)."""
        out = np.empty((len(sites), len(cells.areas)))
        frames = np.stack(
            [sites.vectors, *(heading_vectors(sites.lon, sites.lat, a) for a in (0, 90))], axis=1
        )
        gains = RADIUS * 1e-5 / (4 * np.pi * normal_gravity(sites.lat, sites.height))
        limit = chord(self.cap) ** 2 * (1 + 1e-9)
        geometry = cells.vectors, cells.bounds, cells.areas, cells.sides
        _weights(out, frames, gains, *geometry, self._remainder, limit)
        return out


@compiled
def _weights(
    out: Array,
    frames: Array,
    gains: Array,
    vectors: Array,
    bounds: Array,
    areas: Array,
    sides: Array,
    remainder: Array,
    limit: float,
) -> None:
    steps = len(remainder) - 2
    for i in range(len(frames)):
        x, y, z = frames[i, 0, 0], frames[i, 0, 1], frames[i, 0, 2]
        for j in range(len(areas)):
            squared = (vectors[j, 0] - x) ** 2 + (vectors[j, 1] - y) ** 2 + (vectors[j, 2] - z) ** 2
            if squared > limit:
                out[i, j] = 0.0
                continue
            s = np.sqrt(squared) / 2
            if 2 * s < _NEAR * sides[j] and 2 * s + sides[j] < 1.9:
                s = _harmonic_mean_chord(frames, i, bounds, j) / 2
            k = np.uint64(min(s, 1.0) * steps)
            smooth = remainder[k] + (s * steps - k) * (remainder[k + np.uint64(1)] - remainder[k])
            out[i, j] = gains[i] * areas[j] * (1 / s + smooth)


@compiled_helper
def _harmonic_mean_chord(frames: Array, i: int, bounds: Array, j: int) -> float:
    """Compute the area of a cell over the integral of 1 / chord on it.

    In the equal-area projection about the point, the radius is the chord, and the integral over a
    polygon has a closed form. That holds for the point's own cell and at the poles too.
    """
    west, east, south, north = bounds[j, 0], bounds[j, 1], bounds[j, 2], bounds[j, 3]
    area = integral = x0 = y0 = 0.0
    for k in range(4 * _EDGE_PIECES + 1):
        around = k / _EDGE_PIECES
        lon = west + (east - west) * min(max(1.5 - abs(around - 1.5), 0.0), 1.0)
        lat = south + (north - south) * min(max(1.5 - abs(around - 2.5), 0.0), 1.0)
        qx, qy, qz = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        stretch = np.sqrt(
            2 / (1 + qx * frames[i, 0, 0] + qy * frames[i, 0, 1] + qz * frames[i, 0, 2])
        )
        y = stretch * (qx * frames[i, 1, 0] + qy * frames[i, 1, 1] + qz * frames[i, 1, 2])
        x = stretch * (qx * frames[i, 2, 0] + qy * frames[i, 2, 1] + qz * frames[i, 2, 2])
        twice, length = x0 * y - x * y0, np.hypot(x - x0, y - y0)
        if k and abs(twice) > 1e-12 * length * length and length > 1e-14:
            area += twice / 2
            far, near = x * (x - x0) + y * (y - y0), x0 * (x - x0) + y0 * (y - y0)
            integral += (
                twice / length * (np.arcsinh(far / abs(twice)) - np.arcsinh(near / abs(twice)))
            )
        x0, y0 = x, y
    return area / integral
