"""Steps that only the stored plans of 0.3 take."""

import xarray as xr

from xcolloc.analysis.geoid import geoid_separation
from xcolloc.auto.steps.heights import GEOID_OF_BENCHMARKS
from xcolloc.pipeline.step import gives
from xcolloc.quantities import GEOID


@gives("ds")
def lift_ships(ds: xr.Dataset, *, variable: str) -> xr.Dataset:
    """Set heights that hold the water's depth to 0."""
    return ds.assign_coords({variable: ds[variable].clip(min=0).variable})


@gives("result")
def subtract_no_plate(result: xr.Dataset) -> xr.Dataset:
    """Leave the water as it is. The step only keeps the plan from running on land."""
    return result


@gives("result")
def back_to_geoid(result: xr.Dataset, at: xr.Dataset) -> xr.Dataset:
    """Add the global field's separation, which the benchmarks lost for the solution."""
    values = result[GEOID.name]
    moved = values.copy(data=(values.variable + geoid_separation(at).variable).data)
    return result.assign({GEOID.name: moved.assign_attrs(GEOID_OF_BENCHMARKS)})
