"""Reference ellipsoids and tide systems, and heights converted between them."""

import functools
from typing import Any

import boule
import numpy as np

from xcolloc.errors import CollocError, one_of, positive
from xcolloc.geometry import Array

DEFAULT_ELLIPSOID = "WGS84"
ELLIPSOIDS = {
    "WGS84": boule.WGS84,
    "GRS80": boule.GRS80,
    "TOPEX": boule.Ellipsoid(
        name="TOPEX",
        semimajor_axis=6378136.3,
        flattening=1 / 298.257,
        geocentric_grav_const=3.986004415e14,
        angular_velocity=7.292115e-5,
    ),
}

# The normalised C20 of each system less that of the zero-tide system: the permanent tide A0·H0
# and the Love number k20 of the IERS Conventions (2010), section 6.2.2.
_PERMANENT_TIDE = 4.4228e-8 * -0.31460
TIDE_C20 = {"mean_tide": _PERMANENT_TIDE, "zero_tide": 0.0, "tide_free": -0.30190 * _PERMANENT_TIDE}
_TIDE_ALIASES = {"mean": "mean_tide", "zero": "zero_tide", "free": "tide_free"}

# m²/s², the geoid's potential in the International Height Reference System.
IHRS_W0 = 62_636_853.4


def ellipsoid_name(name: Any) -> str:
    key = "".join(letter for letter in str(name).upper() if letter.isalnum())
    key = {"TOPEXPOSEIDON": "TOPEX", "TP": "TOPEX"}.get(key, key)
    return one_of("ellipsoid", key if key in ELLIPSOIDS else name, ELLIPSOIDS)


def is_like_wgs84(system: Any) -> bool:
    """Return whether a pyproj.CRS has an ellipsoid within a centimetre of WGS84's."""
    body, usual = system.ellipsoid, ELLIPSOIDS[DEFAULT_ELLIPSOID]
    axes = body.semi_major_metre, body.semi_minor_metre
    return np.allclose(axes, (usual.semimajor_axis, usual.semiminor_axis), rtol=0, atol=0.01)


def tide_system_name(name: Any) -> str:
    key = str(name).strip().lower().replace("-", "_").replace(" ", "_")
    return one_of("tide system", _TIDE_ALIASES.get(key, key), TIDE_C20)


@functools.cache
def _somigliana(ellipsoid: str) -> tuple[float, float, float, float]:
    body = ELLIPSOIDS[ellipsoid]
    return body.semimajor_axis, body.semiminor_axis, body.gravity_equator, body.gravity_pole


def normal_gravity(lat: Array, height: Array, ellipsoid: str = DEFAULT_ELLIPSOID) -> Array:
    """Compute normal gravity in m/s², at geodetic latitudes and heights in metres."""
    body = ELLIPSOIDS[ellipsoid]
    if not np.any(height):
        # Somigliana's formula; boule's, for any height, takes ten times as long.
        a, b, equator, pole = _somigliana(ellipsoid)
        sin2 = np.sin(np.radians(lat)) ** 2 + 0 * height
        top = a * equator + (b * pole - a * equator) * sin2
        return np.asarray(top / np.sqrt(a * a + (b * b - a * a) * sin2))
    gravity = np.asarray(body.normal_gravity((None, lat, np.abs(height)), si_units=True))
    below = height < 0
    if below.any():
        # boule's formula is for the outside; mirroring it is good to 2 (h/R)².
        surface = body.normal_gravity((None, lat[below], 0 * lat[below]), si_units=True)
        gravity[below] = surface**2 / gravity[below]
    return gravity


def normal_gravity_shift(lat: Any, source: str, wanted: str) -> Any:
    """Return the mGal that take an anomaly from the normal gravity of `source` to `wanted`."""
    return 1e5 * (normal_gravity(lat, 0 * lat, source) - normal_gravity(lat, 0 * lat, wanted))


def plumb_line_bend(lat: Array, height: Array) -> Array:
    """Return the radians by which the normal plumb line points north of the ellipsoid's normal.

    It is 0.17″ a kilometre times sin 2φ (Hofmann-Wellenhof and Moritz 2006).
    """
    radius, _, equator, pole = _somigliana(DEFAULT_ELLIPSOID)
    return np.asarray((pole / equator - 1) * height / radius * np.sin(np.radians(2 * lat)))


def geocentric(lat: Array, height: Array, ellipsoid: str) -> tuple[Array, Array]:
    """Convert geodetic positions to geocentric latitudes in degrees and radii in metres."""
    _, spherical, radius = ELLIPSOIDS[ellipsoid].geodetic_to_spherical((None, lat, height))
    return np.asarray(spherical), np.asarray(radius)


def normal_zonals(ellipsoid: str) -> dict[int, float]:
    """Compute the normal potential's normalised zonals, for the ellipsoid's own GM and axis."""
    body = ELLIPSOIDS[ellipsoid]
    e2, second = body.first_eccentricity**2, body.second_eccentricity
    spin = body.angular_velocity**2 * body.semimajor_axis**2 * body.semiminor_axis
    spin /= body.geocentric_grav_const
    # The closed form of q0 loses five digits; its series does not.
    q0 = sum(
        (-1) ** (k + 1) * 2 * k * second ** (2 * k + 1) / ((2 * k + 1) * (2 * k + 3))
        for k in range(1, 12)
    )
    j2 = e2 / 3 * (1 - 2 * spin * second / (15 * q0))
    zonals = {}
    for k in range(1, 7):
        j = (-1) ** (k + 1) * 3 * e2**k * (1 - k + 5 * k * j2 / e2) / ((2 * k + 1) * (2 * k + 3))
        zonals[2 * k] = float(-j / np.sqrt(4 * k + 1))
    return zonals


def ellipsoid_shift(lat: Any, source: str, wanted: str) -> Any:
    """Return the metres to add to a height above `source` to have it above `wanted`."""
    old, new = ELLIPSOIDS[source], ELLIPSOIDS[wanted]
    sin2 = np.sin(np.radians(lat)) ** 2
    w = np.sqrt(1 - old.first_eccentricity**2 * sin2)
    flatter = (new.flattening - old.flattening) * old.semiminor_axis * sin2 / w
    return flatter - (new.semimajor_axis - old.semimajor_axis) * w


def tide_shift(lat: Any, source: str, wanted: str) -> Any:
    """Return the metres to add to a geoid height in the system `source` to have it in `wanted`."""
    legendre = np.sqrt(5) * (1.5 * np.sin(np.radians(lat)) ** 2 - 0.5)
    return ELLIPSOIDS["WGS84"].semimajor_axis * (TIDE_C20[wanted] - TIDE_C20[source]) * legendre


def crust_shift(lat: Any, source: str, wanted: str) -> Any:
    """Return the metres to add to an ellipsoidal height to have it in another tide system.

    The zero-tide crust is the mean one. The formula is 7.14a of the IERS Conventions (2010).
    """
    legendre = 1.5 * np.sin(np.radians(lat)) ** 2 - 0.5
    mean_less_free = (-0.1206 + 0.0001 * legendre) * legendre
    return ((wanted != "tide_free") - (source != "tide_free")) * mean_less_free


def zero_degree_shift(lat: Array, source: float, wanted: float, gm_left_out: float) -> Array:
    """Return the metres to add to a geoid of the potential `source` to have that of `wanted`.

    By Bruns's formula that is (δGM / r − δW) / γ, where δGM is the mass that the geoid lacks.
    """
    on_ellipsoid = np.zeros(np.shape(lat))
    radius = geocentric(np.nan_to_num(lat), on_ellipsoid, DEFAULT_ELLIPSOID)[1]
    return np.asarray(
        (gm_left_out / radius - (wanted - source)) / normal_gravity(lat, on_ellipsoid)
    )


def checked_w0(w0: Any) -> float:
    if abs(positive("w0", w0) - IHRS_W0) > 1_000:
        raise CollocError(f"w0 is {w0}; give the geoid's potential in m²/s², such as {IHRS_W0}.")
    return float(w0)
