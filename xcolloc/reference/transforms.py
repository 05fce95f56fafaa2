"""Spherical harmonic transforms. This is the only module that calls ducc0, which is GPL."""

import functools
from dataclasses import dataclass

import ducc0
import numpy as np
import scipy.fft

from xcolloc.geometry import Array
from xcolloc.support.threads import thread_count

_ACCURACY = 1e-12


@functools.lru_cache(maxsize=4)
def degrees_and_orders(max_degree: int) -> tuple[Array, Array]:
    """Return n and m of packed coefficients, which run through the degrees of each order."""
    numbers = np.arange(max_degree + 1, dtype=np.int32)
    return np.concatenate([numbers[m:] for m in numbers]), np.repeat(numbers, numbers[::-1] + 1)


def _normalisation(orders: Array) -> Array:
    return np.asarray(np.sqrt(2 * np.pi * (1 + (orders == 0))) * (1 - 2 * (orders % 2)))


@dataclass(frozen=True, eq=False)
class SurfaceHarmonics:
    """A function on the sphere, as packed complex coefficients of orthonormal harmonics."""

    packed: Array
    max_degree: int

    @classmethod
    def from_real(cls, cosine: Array, sine: Array, max_degree: int) -> "SurfaceHarmonics":
        """Convert packed, fully normalised coefficients C and S."""
        orders = degrees_and_orders(max_degree)[1]
        return cls((cosine - 1j * sine * (orders > 0)) * _normalisation(orders), max_degree)

    @classmethod
    def from_grid(
        cls, values: Array, has_poles: bool, west: float, max_degree: int
    ) -> "SurfaceHarmonics":
        """Analyse a global grid with rows from the north, at the poles or half a step from them."""
        packed = ducc0.sht.analysis_2d(
            map=np.ascontiguousarray(values)[None],
            spin=0,
            lmax=max_degree,
            geometry="CC" if has_poles else "F1",
            phi0=float(np.radians(west)),
            nthreads=thread_count(),
        )
        return cls(packed[0], max_degree)

    def filtered(self, factors: Array) -> "SurfaceHarmonics":
        """Multiply by a factor for each degree, and cut off where the factors end."""
        last = min(len(factors) - 1, self.max_degree)
        return SurfaceHarmonics(self.cut(last).packed * factors[degrees_and_orders(last)[0]], last)

    def cut(self, max_degree: int) -> "SurfaceHarmonics":
        if max_degree >= self.max_degree:
            return self
        orders = [self.of_order(m)[: max_degree + 1 - m] for m in range(max_degree + 1)]
        return SurfaceHarmonics(np.concatenate(orders), max_degree)

    def padded(self, max_degree: int) -> "SurfaceHarmonics":
        """Return a copy that goes on with zeros to a degree that is no lower."""
        count = (max_degree + 1) * (max_degree + 2) // 2
        return SurfaceHarmonics(np.zeros(count, dtype=complex), max_degree).with_low(self)

    def with_low(self, low: "SurfaceHarmonics") -> "SurfaceHarmonics":
        """Return a copy with the coefficients of a shorter series in the place of its own."""
        changed = SurfaceHarmonics(self.packed.copy(), self.max_degree)
        for m in range(low.max_degree + 1):
            changed.of_order(m)[: low.max_degree + 1 - m] = low.of_order(m)
        return changed

    def of_order(self, order: int) -> Array:
        """Return a view of the coefficients of the degrees from `order` on."""
        start = order * (2 * self.max_degree + 3 - order) // 2
        return self.packed[start : start + self.max_degree + 1 - order]

    def on_rings(self, colatitudes: Array, width: int) -> Array:
        """Evaluate at so many longitudes from 0. A colatitude, in radians, may pass a pole."""
        theta = np.abs((colatitudes + np.pi) % (2 * np.pi) - np.pi)
        waves = ducc0.sht.alm2leg(
            alm=self.packed[None], lmax=self.max_degree, theta=theta, nthreads=thread_count()
        )[0]
        waves[(colatitudes < 0) | (colatitudes > np.pi), 1::2] *= -1
        return np.asarray(scipy.fft.irfft(waves, width, norm="forward", workers=thread_count()))

    @functools.cached_property
    def degree_variances(self) -> Array:
        degrees, orders = degrees_and_orders(self.max_degree)
        return np.bincount(degrees, np.abs(self.packed) ** 2 * (1 + (orders > 0))) / (4 * np.pi)

    def at(self, lon: Array, lat: Array, spin: int = 0) -> Array:
        """Evaluate on the unit sphere, with a row for each component.

        They are the value for spin 0, the derivatives toward north and east for spin 1, and (T_nn −
        T_ee) / 2 and T_ne for spin 2.
        """
        if self.max_degree < spin:
            return np.zeros((2, len(lon)))
        n = np.arange(self.max_degree + 1.0)
        gains = (1, n * (n + 1), np.abs(n - 1) * n * (n + 1) * (n + 2) / 4)[spin]
        options = {
            "alm": (self.filtered(np.sqrt(gains)) if spin else self).packed[None],
            "spin": spin,
            "lmax": self.max_degree,
            "mode": "GRAD_ONLY" if spin else "STANDARD",
            "nthreads": thread_count(),
        }
        theta, phi = np.radians(90 - lat), np.radians(lon % 360)
        if len(lon) <= max(self.max_degree // 2, 32):
            # Few points are cheaper as rings of one pixel each than through a global grid.
            rings = np.arange(len(lon), dtype=np.uint64)
            values = ducc0.sht.synthesis(
                theta=theta, phi0=phi, nphi=np.ones_like(rings), ringstart=rings, **options
            )
        else:
            places = np.column_stack([theta, phi])
            values = ducc0.sht.synthesis_general(loc=places, epsilon=_ACCURACY, **options)
        if spin:
            values[0] *= -1
        return np.asarray(values)
