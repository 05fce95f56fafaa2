"""Steps to a map of Bouguer anomalies, which are no functional of the Earth's field.

Either the topography is taken from the estimated gravity anomaly, or Bouguer anomalies are the
observations. They are then the attraction of what lies underground, as harmonic as any other.
"""

import numpy as np
import xarray as xr

from xcolloc.auto.known_ground import some_sites
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.variables import BOUGUER
from xcolloc.data.places.positions import Positions
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.pipeline.step import gives
from xcolloc.pipeline.water_depths import is_afloat
from xcolloc.quantities import ANOMALY
from xcolloc.terrain.model import SEA_DENSITY, Terrain
from xcolloc.terrain.plate import depth_of_water, plate

_ANOMALY, _ERROR = ANOMALY.name, error_name(ANOMALY.name)
_GRADIENT_COMMENT = (
    "Of the masses that cause the Bouguer anomalies, without the topography. The anomaly's "
    "derivatives downward, to the south and to the west are gradient_uu, gradient_nu and "
    "gradient_eu; 1 Eotvos is 0.1 mGal/km."
)


def lies_under_water(ds: xr.Dataset) -> bool:
    """Tell whether most of its positions below sea level are at sea."""
    sites = some_sites(ds)
    low = sites[sites.height < 0]
    return bool(len(low) and np.mean(depth_of_water(low.lon, low.lat, low.height) > 0) > 0.5)


def _plate_under(height: xr.Variable, rate: float, density: float, is_wet: bool) -> xr.Variable:
    """Compute the Bouguer plate's attraction, rate · height. Under the sea, rock replaces water.

    A negative rate is for a variable that counts downward.
    """
    wet_rate = rate * (1 - is_wet * SEA_DENSITY / density)
    below_sea_level: xr.Variable = height.clip(max=0) if rate > 0 else height.clip(min=0)
    return rate * height + (wet_rate - rate) * below_sea_level


def _terrain_and_curvature(terrain: Terrain, at: xr.Dataset) -> xr.Variable:
    corrections = terrain.correction(at, curvature=True).to_dataarray().variable
    return corrections.sum("variable", skipna=False)


@gives("ds")
def take_as_anomaly(ds: xr.Dataset, *, variable: str) -> xr.Dataset:
    """Let a variable of Bouguer anomalies stand for gravity anomalies."""
    return ds.assign({variable: ds[variable].assign_attrs(quantity=_ANOMALY)})


@gives("ds")
def subtract_plate_at_stations(
    ds: xr.Dataset, *, variable: str, height: str, rate: float, density: float, is_wet: bool = False
) -> xr.Dataset:
    """Subtract a plate whose attraction is `rate` in the variable's unit, per unit of `height`.

    `is_wet` is whether stations below sea level have the sea over them.
    """
    values = ds[variable] - _plate_under(ds[height].variable, rate, density, is_wet)
    return ds.assign({variable: ds[variable].copy(data=values.data)})


@gives("ds")
def fill_the_sea(
    ds: xr.Dataset, *, variable: str, depth: str, rate: float, height: str | None, deck: float
) -> xr.Dataset:
    """Add the attraction of rock less water, `rate` in the variable's unit per unit of `depth`.

    Rows with a `height` over `deck` are ashore. Those at height 0 with no depth are left out.
    """
    depths = abs(ds[depth])
    if height is not None:
        heights = abs(ds[height])
        depths = depths.where((heights <= deck) & (depths.notnull() | (heights == 0)), 0)
    values = ds[variable] + rate * depths
    return ds.assign({variable: ds[variable].copy(data=values.data)})


@gives("result")
def subtract_plate(
    result: xr.Dataset, at: xr.Dataset, terrain: Terrain | None, *, density: float
) -> xr.Dataset:
    """Subtract the plate under a target on the ground, and add a terrain model's corrections."""
    values, layout = result[_ANOMALY].variable, Positions.from_dataset(at)
    if layout.height is not None:
        heights, rate = result[layout.height].variable, plate(density) * layout.height_unit(at)
        values = values - _plate_under(heights, rate, density, lies_under_water(at))
    if terrain is not None:
        values = values + _terrain_and_curvature(terrain, result)
    return _with_anomaly(result, values)


@gives("result")
def subtract_topography(
    result: xr.Dataset, at: xr.Dataset, terrain: Terrain | None, *, density: float
) -> xr.Dataset:
    """Subtract the topography's attraction at a target above or below the ground.

    The plate and the terrain correction are those of the ground. From there to the target only the
    attraction of the residual terrain is taken to change, since that of the smooth rest hardly
    does, and a terrain model is too small to show how.
    """
    if terrain is None:
        raise CollocError("The topography is not known without a terrain model. Give terrain=.")
    ground = terrain.surface(at)
    on_ground, at_target = (terrain.evaluate(_ANOMALY, p)[_ANOMALY].variable for p in (ground, at))
    rock = plate(density) * ground[Positions.from_dataset(at).height or "height"].variable
    rock = rock - _terrain_and_curvature(terrain, ground) + at_target - on_ground
    return _with_anomaly(result, result[_ANOMALY].variable - rock)


def _with_anomaly(result: xr.Dataset, values: xr.Variable) -> xr.Dataset:
    changed = {_ANOMALY: result[_ANOMALY].copy(data=values.data)}
    if _ERROR in result:
        # Outside its terrain a complete Bouguer anomaly has no value.
        errors = result[_ERROR].variable.where(values.notnull())
        changed[_ERROR] = result[_ERROR].copy(data=errors.data)
    return result.assign(changed)


@gives("result")
def blank_the_sea(result: xr.Dataset, at: xr.Dataset) -> xr.Dataset:
    """Set the anomaly to NaN where a target on the ground reaches out over the water."""
    target = Target(at)
    sites = target.sites
    is_wet = is_afloat(sites.lon, sites.lat, sites.height).reshape(target.shape)
    is_dry = xr.DataArray(~is_wet, dims=target.dims)
    names = [name for name in (_ANOMALY, _ERROR) if name in result]
    return result.assign({name: result[name].where(is_dry) for name in names})


@gives("result")
def name_as_bouguer(result: xr.Dataset, *, long_name: str) -> xr.Dataset:
    result, names = result.copy(), {_ANOMALY: BOUGUER}
    result[_ANOMALY].attrs |= {"quantity": BOUGUER, "long_name": long_name}
    if _ERROR in result:
        names[_ERROR] = error_name(BOUGUER)
        result[_ANOMALY].attrs["ancillary_variables"] = error_name(BOUGUER)
        result[_ERROR].attrs["long_name"] = f"standard error of {long_name}"
    return result.rename(names)


@gives("result")
def note_bouguer_gradients(result: xr.Dataset, *, quantities: tuple[str, ...]) -> xr.Dataset:
    noted = {name: result[name].assign_attrs(comment=_GRADIENT_COMMENT) for name in quantities}
    return result.assign(noted)
