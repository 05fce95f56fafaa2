"""Ellipsoidal harmonics, in which models of high degree are made.

Outside an ellipsoid with semi-axes a and b, and E² = a² − b², a point lies on the confocal
ellipsoid whose semi-major axis is ρ, at the reduced latitude β. The harmonic of degree n and order
m is

    (a / ρ)ⁿ⁺¹ F((n + m + 1) / 2, (n − m + 1) / 2; n + 3/2; E² / ρ²) Y_nm(β, λ)

with Gauss's hypergeometric function F. It is a sum of the spherical harmonics of that order and the
degrees n, n + 2, ..., so the two series turn into each other order by order, as in Jekeli's
transformation.

A *solid* series has the coefficients of these harmonics, packed as in `SurfaceHarmonics`. With the
radial factors of one ρ put in, it is a surface series in β and λ.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import i0e

from xcolloc.ellipsoids import ELLIPSOIDS
from xcolloc.geometry import Array
from xcolloc.reference.transforms import SurfaceHarmonics
from xcolloc.support.compiled import compiled

# Relative to a harmonic's size on the ellipsoid.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Spheroid:
    """The ellipsoid of the harmonics, with `axis` in metres."""

    axis: float
    eccentricity_squared: float

    @classmethod
    def named(cls, ellipsoid: str) -> "Spheroid":
        body = ELLIPSOIDS[ellipsoid]
        return cls(float(body.semimajor_axis), float(body.first_eccentricity**2))

    def coordinates(self, geocentric_lat: Array, radius: Array) -> tuple[Array, Array]:
        """Return the reduced latitude in degrees, and ρ − a, which is nearly the height."""
        focus, angle = self.eccentricity_squared * self.axis**2, np.radians(geocentric_lat)
        across, up = radius * np.cos(angle), radius * np.sin(angle)
        half = (radius**2 - focus) / 2
        minor = half + np.sqrt(half**2 + focus * up**2)
        major = np.sqrt(minor + focus)
        return np.degrees(np.arctan2(up * major, across * np.sqrt(minor))), major - self.axis

    def term_count(self, degree: int) -> int:
        """Count the terms of the series between the two kinds, which fall as an exponential's."""
        rate = self.eccentricity_squared * (degree + 30) / 4
        count, size = 1, np.exp(rate)
        while size > _NEGLIGIBLE or count < rate:
            size, count = size * rate / count, count + 1
        return count

    def solid(self, spherical: SurfaceHarmonics, radius: float) -> SurfaceHarmonics:
        """Convert a spherical series of that radius to ellipsoidal harmonics, with more degrees."""
        last = spherical.max_degree + 2 * self.term_count(spherical.max_degree)
        degrees = np.arange(spherical.max_degree + 1.0)
        on_equator = spherical.filtered((radius / self.axis) ** (degrees + 1))
        return self._converted(on_equator, last, to_ellipsoidal=True)

    def spherical(
        self, solid: SurfaceHarmonics, radius: float, last: int | None = None
    ) -> SurfaceHarmonics:
        """Reverse `solid`, to the degree `last` or else as far as it takes."""
        last = solid.max_degree + 2 * self.term_count(solid.max_degree) if last is None else last
        on_equator = self._converted(solid, last, to_ellipsoidal=False)
        return on_equator.filtered((self.axis / radius) ** np.arange(1.0, last + 2))

    def _converted(
        self, given: SurfaceHarmonics, last: int, to_ellipsoidal: bool
    ) -> SurfaceHarmonics:
        padded, terms = given.padded(last), self.term_count(given.max_degree)
        packed, inverses = padded.packed.copy(), 1 / (np.arange(last + 2.0) + 0.5)
        room = np.empty((2, last + 1))
        _add_terms(
            packed, padded.packed, terms, self.eccentricity_squared, to_ellipsoidal, inverses, room
        )
        return SurfaceHarmonics(packed, last)

    def radial_factors(self, max_degree: int, rise: float = 0.0) -> Array:
        """Return (a / ρ)ⁿ⁺¹ F, packed, for the confocal ellipsoid whose ρ is a + rise."""
        ratio, terms = self.axis / (self.axis + rise), self.term_count(max_degree)
        factors = np.ones((max_degree + 1) * (max_degree + 2) // 2)
        degrees = np.arange(max_degree + terms + 1.0)
        argument, damping = self.eccentricity_squared * ratio**2, ratio ** (degrees + 1)
        _sum_radially(factors, max_degree, terms, argument, degrees, 1 / (degrees + 1.5), damping)
        return factors

    def surface(self, solid: SurfaceHarmonics, rise: float = 0.0) -> SurfaceHarmonics:
        factors = self.radial_factors(solid.max_degree, rise)
        return SurfaceHarmonics(solid.packed * factors, solid.max_degree)

    def cut(self, spherical: SurfaceHarmonics, radius: float, degree: int) -> SurfaceHarmonics:
        """Return the spherical series of the ellipsoidal degrees up to this one.

        Up to that degree it is the given series. The terms beyond cancel what those would leave
        near the poles, which lie 21 km inside the sphere.
        """
        low = spherical.cut(degree)
        return self.spherical(self.solid(low, radius).cut(degree), radius).with_low(low)

    def gain_of_variances(self, max_degree: int) -> Array:
        """Return each degree's variance on the ellipsoid over that of the spherical series.

        It is for coefficients that are independent and alike in ellipsoidal harmonics, as errors
        are taken to be. An order keeps exp(−2x) I₀(2x) of its variance, x = e² (n² − m²) / 4n.
        """
        return _gain_of_variances(self.eccentricity_squared, max_degree).copy()


@functools.lru_cache(maxsize=4)
def _gain_of_variances(eccentricity_squared: float, max_degree: int) -> Array:
    shares = (np.arange(200) + 0.5) / 200
    x = eccentricity_squared / 4 * np.outer(np.arange(max_degree + 1), 1 - shares**2)
    return np.asarray(1 / i0e(2 * x).mean(axis=1))


# These loops use no array expressions, which would take seconds to compile.


@compiled
def _sum_radially(
    factors: Array,
    last: int,
    terms: int,
    argument: float,
    counts: Array,
    inverses: Array,
    damping: Array,
) -> None:
    """Sum the hypergeometric series by Horner's rule, from factors that are 1."""
    start = 0
    for m in range(last + 1):
        sums = factors[start : start + last + 1 - m]
        for k in range(terms - 1, -1, -1):
            step, of_degree = argument / (4 * (k + 1)), inverses[m + k :]
            for j in range(len(sums)):
                low = counts[j] + 1 + 2 * k
                sums[j] = 1 + sums[j] * low * (low + 2 * m) * of_degree[j] * step
        for j in range(len(sums)):
            sums[j] *= damping[m + j]
        start += len(sums)


@compiled
def _add_terms(
    out: Array,
    given: Array,
    terms: int,
    eccentricity_squared: float,
    to_ellipsoidal: bool,
    inverses: Array,
    room: Array,
) -> None:
    """Add Jekeli's terms: term k takes degree n to n + 2k, with the direction's sign and divisor.

    `inverses` are 1 / (n + 1/2). Each weight is indexed by the degree that it leads from.
    """
    links, weights, last, start = room[0], room[1], room.shape[1] - 1, 0
    for m in range(last + 1):
        count = last + 1 - m
        for j in range(count):
            n = float(m + j)
            rising = (n - m + 1) * (n - m + 2) * (n + m + 1) * (n + m + 2)
            links[j] = eccentricity_squared / 4 * math.sqrt(rising * (2 * n + 1) / (2 * n + 5))
            weights[j] = 1.0
        for k in range(1, min(terms, (count - 1) // 2) + 1):
            link, share = links[2 * k - 2 :], 1 / k
            if to_ellipsoidal:
                first, second = inverses[m + 2 * k - 2 :], inverses[m + 2 * k - 1 :]
                for j in range(count - 2 * k):
                    weights[j] *= link[j] * (m + j + k - 0.5) * first[j] * second[j] * share
            else:
                first = inverses[m + k :]
                for j in range(count - 2 * k):
                    weights[j] *= -link[j] * first[j] * share
            source, ahead = given[start:], out[start + 2 * k :]
            for j in range(count - 2 * k):
                ahead[j] += weights[j] * source[j]
        start += count
