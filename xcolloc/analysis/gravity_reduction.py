"""From observed gravity to anomalies, disturbances and Bouguer anomalies."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.declaring import declare
from xcolloc.data.conventions.metadata import (
    NORMAL_GRAVITY,
    error_attrs,
    error_name,
    storable,
    value_attrs,
)
from xcolloc.data.conventions.platforms import PLATFORM, declared_platform
from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.conventions.variables import (
    BOUGUER,
    NOISE_COLUMNS,
    NOISE_MATRIX,
    gravity_variables,
    noise_part,
)
from xcolloc.data.places.heights import Surface, checked_surface
from xcolloc.data.places.positions import Positions, numeric
from xcolloc.data.results.target import Target
from xcolloc.ellipsoids import ellipsoid_name, normal_gravity
from xcolloc.errors import CollocError, warn
from xcolloc.geometry import Array
from xcolloc.pipeline.doubts import doubt_height_system
from xcolloc.quantities import ANOMALY, DISTURBANCE
from xcolloc.reference.land import is_land
from xcolloc.reference.undulation import GEOID_MODEL, counted_from
from xcolloc.terrain.interface import water_density, water_over
from xcolloc.terrain.model import (
    CRUST_DENSITY,
    SEA_DENSITY,
    Terrain,
    checked_density,
    checked_terrain,
)
from xcolloc.terrain.plate import plate

# mGal. No anomaly on Earth is larger.
_LARGEST_ANOMALY = 1_500.0
# Metres. At sea, a station lower than this is on the bottom, or its height is the water's depth.
BELOW_THE_SEA = -10.0


def reduce_gravity(
    ds: xr.Dataset,
    *,
    ellipsoid: str = "GRS80",
    heights: Surface = "sea_level",
    density: float = CRUST_DENSITY,
    terrain: Terrain | None = None,
    atmosphere: bool = False,
    variable: str | None = None,
) -> xr.Dataset:
    """Turn observed gravity into gravity anomalies or disturbances, and Bouguer anomalies.

    Normal gravity is computed in closed form at each station's height, so no free-air gradient is
    involved. With heights above sea level the difference is the free-air anomaly on the ground
    (Hofmann-Wellenhof and Moritz 2006), and with heights above the ellipsoid it is the disturbance.
    The anomaly of a station under the sea gains 4πGρ times its depth, for the water above it.

    Parameters
    ----------
    ellipsoid : "GRS80", "WGS84" or "TOPEX", default "GRS80"
        Whose normal gravity is subtracted.
    heights : "sea_level" or "ellipsoid", default "sea_level"
        What the heights are counted from. Levelling gives the first, and GNSS the second, which
        makes a disturbance. With the first the result is an anomaly: heights that say they are
        ellipsoidal are brought to sea level with the built-in geoid, good to about 0.3 mGal.
    density : float, default 2670
        Of the Bouguer plate, in kg/m³. A `terrain` brings its own.
    terrain : Terrain, optional
        Adds the corrections for the terrain and for the Earth's curvature (LaFehr 1991), which make
        the Bouguer anomaly a complete one. It is NaN at a station that the terrain does not hold.
    atmosphere : bool, default False
        Add the atmospheric correction, 0.87 mGal at sea level and less higher up. Normal gravity
        includes the mass of the air, which does not attract a station under it. A geoid needs the
        correction, and `estimate` applies it to observed gravity. Most published anomalies lack it.
    variable : str, optional
        The observed gravity to reduce, if there are several.

    Returns
    -------
    Dataset
        The input with ``gravity_anomaly`` or ``gravity_disturbance``, which takes over the declared
        noise, and ``bouguer_anomaly``, in mGal. With a terrain, also ``terrain_correction`` and
        ``curvature_correction``. The Bouguer anomaly is for maps: the estimators do not take it as
        an observation. If one of these names is taken, all get the variable's name in front.

    Examples
    --------
    >>> import xcolloc as xc
    >>> station = xc.points(10.0, 45.0, 1000.0).assign(g=("point", [980_350.0]))
    >>> reduced = station.colloc.declare("g", quantity="gravity").colloc.reduce_gravity()
    >>> round(reduced.gravity_anomaly.item(), 1), round(reduced.bouguer_anomaly.item(), 1)
    (38.6, -73.4)
    """
    ellipsoid, density = ellipsoid_name(ellipsoid), _density(density, checked_terrain(terrain))
    is_geometric = checked_surface("heights", heights) == "ellipsoid"
    quantity, name = DISTURBANCE if is_geometric else ANOMALY, _variable(ds, variable)
    layout = Positions.of(ds)
    if layout.height is None:
        raise CollocError(
            "Observed gravity needs the height of each station, in a variable 'height'. At sea, "
            "set it to 0."
        )
    given = ds.variables[name]
    stations = declare(ds, heights=heights) if is_geometric else counted_from("sea_level", ds)
    places = {k: v.squeeze() for k, v in layout.columns(stations, given.dims, False).items()}
    sites = places["lon"], places["lat"], places["height"]
    gravity = numeric(given, name) * unit_factor(given.attrs.get("units"), "mGal", name)
    less_normal = functools.partial(_less_normal, name, ellipsoid, bool(atmosphere), is_geometric)
    # GNSS does not reach under water.
    water = 0.0 if is_geometric else SEA_DENSITY if terrain is None else water_density(terrain)
    of_water = plate(water) * _by_rows(functools.partial(water_over, terrain), *sites)
    reduced = _by_rows(less_normal, gravity, *sites) + 2 * of_water
    notes: dict[str, Any] = {
        NORMAL_GRAVITY: ellipsoid,
        "atmospheric_correction": int(bool(atmosphere)),
    }
    if not is_geometric and stations is not ds:
        notes["comment"] = f"The heights were brought to sea level with the geoid of {GEOID_MODEL}."
    notes |= storable({PLATFORM: declared_platform(given.attrs)})
    added = {quantity.name: xr.Variable(reduced.dims, reduced.data, value_attrs(quantity) | notes)}
    added |= _bouguer(
        stations, reduced - plate(density) * places["height"] - of_water, density, terrain
    )
    added |= _noise(ds, name, quantity.name)
    prefix = f"{name}_" * any(each in ds.variables for each in added)
    added = {prefix + each: values for each, values in added.items()}
    done = given.copy(deep=False)
    done.attrs = given.attrs | {"reduced_to": prefix + quantity.name}
    done.attrs.pop("quantity", None)
    return ds.assign(added | {name: done})


def _by_rows(function: Callable[..., Array], *columns: xr.Variable) -> xr.Variable:
    values: xr.Variable = xr.apply_ufunc(
        function, *columns, dask="parallelized", output_dtypes=[float], keep_attrs=False
    )
    return values


def _variable(ds: xr.Dataset, chosen: str | None) -> str:
    names = [name for name in gravity_variables(ds) if chosen in (None, name)]
    if len(names) != 1:
        raise CollocError(
            f"reduce_gravity needs one variable of observed gravity, and there are {len(names)}. "
            'Mark it with ds.colloc.declare(name, quantity="gravity"), or choose with variable=.'
        )
    return names[0]


def _density(given: float, terrain: Terrain | None) -> float:
    if terrain is not None and checked_density(given) not in (CRUST_DENSITY, terrain.density):
        raise CollocError(
            f"density is {given} and the terrain's is {terrain.density:g}. Give the same to both."
        )
    return checked_density(given) if terrain is None else terrain.density


def atmospheric_correction(height: Array) -> Array:
    """In mGal: Wenzel's (1985) fit to the table of GRS80, and above it the air's thinning."""
    low = np.minimum(height, 10_000.0)
    return np.asarray((0.874 - 9.9e-5 * low + 3.56e-9 * low**2) * np.exp((low - height) / 6_400))


def _less_normal(
    name: str, ellipsoid: str, atmosphere: bool, is_geometric: bool, *columns: Array
) -> Array:
    spread = np.broadcast_arrays(*columns)
    gravity, lon, lat, height = (column.ravel() for column in spread)
    known, values = np.isfinite(gravity + lat + height), np.full(len(gravity), np.nan)
    values[known] = gravity[known] - 1e5 * normal_gravity(lat[known], height[known], ellipsoid)
    if np.any(wrong := np.abs(values) > _LARGEST_ANOMALY):
        problem = f"{name!r} is {gravity[wrong][0]:.8g} mGal at a height of {height[wrong][0]:g} m"
        if wrong.sum() > known.sum() / 2:
            raise CollocError(
                f"{problem}, and observed gravity is about 980,000. Give its unit with "
                "declare(units=...), tie relative readings to a base station, or if it is an "
                'anomaly, declare it with quantity="gravity_anomaly".'
            )
        warn(
            f"{problem}, which cannot be. Set such rows ({wrong.sum():,}) to NaN, or correct them."
        )
    if not is_geometric and np.any((height < BELOW_THE_SEA) & known & ~is_land(lon, lat)):
        warn(
            "Some stations at sea have negative heights, and are taken to be that far under water. "
            "If those are depths of the water under a ship, set their height to 0."
        )
    return np.reshape(values + atmosphere * atmospheric_correction(height), spread[0].shape)


def _bouguer(
    stations: xr.Dataset, simple: xr.Variable, density: float, terrain: Terrain | None
) -> dict[str, xr.Variable]:
    values, added = simple, {}
    if terrain is not None:
        _doubt_heights(stations, terrain)
        corrections = terrain.correction(stations, curvature=True)
        added = {str(name): each.variable for name, each in corrections.data_vars.items()}
        values = sum(added.values(), simple)
    attrs: dict[str, Any] = {"units": "mGal", "quantity": BOUGUER, "density": density}
    attrs["long_name"] = f"{'complete' if terrain else 'simple'} Bouguer anomaly"
    return {BOUGUER: xr.Variable(values.dims, values.data, attrs)} | added


def _doubt_heights(stations: xr.Dataset, terrain: Terrain) -> None:
    target = Target(stations)
    sites = target.some_sites(5_000)
    doubt_height_system(sites[sites.is_placed], terrain, target.layout.height_surface(stations))


def _noise(ds: xr.Dataset, old: str, new: str) -> dict[str, xr.Variable]:
    if error_name(old) not in ds.variables:
        return {}
    error = ds.variables[error_name(old)].copy(deep=False)
    unit = error.attrs.get("units", ds[old].attrs.get("units"))
    error.attrs = error.attrs | error_attrs(replace(ANOMALY, long_name=new.replace("_", " ")), unit)
    parts = [part for part in (*NOISE_COLUMNS, NOISE_MATRIX) if noise_part(old, part) in ds]
    return {error_name(new): error} | {
        noise_part(new, p): ds.variables[noise_part(old, p)] for p in parts
    }
