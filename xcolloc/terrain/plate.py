"""The Bouguer plate between a station and sea level: flat, curved, and under water."""

from collections.abc import Sequence

import numpy as np

from xcolloc.geometry import GRAVITATIONAL_CONSTANT, RADIUS, Array, Sites
from xcolloc.quantities import Functionals
from xcolloc.terrain.ground import is_under_water
from xcolloc.terrain.height_grid import HeightGrid
from xcolloc.terrain.masses import HAYFORD, Masses


def plate(density: float) -> float:
    """Return 2πGρ, the attraction of a Bouguer plate in mGal for each metre of its thickness."""
    return 2 * np.pi * GRAVITATIONAL_CONSTANT * density * 1e5


def depth_of_water(
    lon: Array, lat: Array, height: Array, grids: Sequence[HeightGrid] = ()
) -> Array:
    """Return the metres of sea over each station. Below sea level on land there is none."""
    lon, lat, height = np.broadcast_arrays(lon, lat, height)
    is_wet = is_under_water(grids, Sites(lon.ravel(), lat.ravel(), height.ravel()))
    return np.where(is_wet.reshape(height.shape), -height, 0.0 * height)


def cap_less_plate(height: Array, radius: float) -> Array:
    """Return Bullard's B, as the metres of plate that attract as much.

    It is a spherical cap from sea level to the station, of that radius in metres, less the flat
    plate. A thin cap of radius r pulls a point at z on its axis as (r/z)² (±1 + (r − z cos α) / l)
    plates do, where l is the distance to its rim, and the sign is that of z − r.
    """
    nodes, weights = np.polynomial.legendre.leggauss(4)
    z, half_angle = RADIUS + height[..., None], radius / RADIUS / 2
    r = RADIUS + height[..., None] * (1 + nodes) / 2
    sag = 2 * z * np.sin(half_angle) ** 2
    to_rim = np.sqrt((z - r) ** 2 + 2 * r * sag)
    side = np.sign(height)[..., None]
    # Under sea level, normal gravity goes on as in free air, and so counts the shell twice.
    plates = (r / z) ** 2 * (side + (r - z + sag) / to_rim) + 2 * (side < 0)
    return np.asarray(height * (plates @ weights / 2 - 1))


def curvature_correction(masses: Masses, functionals: Functionals) -> Array:
    """Return what to add to a Bouguer anomaly, in mGal. The cap ends where Hayford's zones do."""
    sites = functionals.sites
    density = masses.density - masses.water_density * is_under_water(masses.grids, sites)
    radius = max(masses.radius or HAYFORD, HAYFORD)
    return np.asarray(-plate(1.0) * density * cap_less_plate(sites.height, radius))
