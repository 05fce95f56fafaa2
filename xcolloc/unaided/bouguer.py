"""Maps of Bouguer anomalies, which are no functional of the field and so take a way round."""

import xarray as xr

from xcolloc.analysis.gravity_reduction import plate
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.variables import BOUGUER, observed, unreduced
from xcolloc.data.places.positions import Positions
from xcolloc.pipeline.parameters import Bias
from xcolloc.quantities import ANOMALY
from xcolloc.terrain.model import CRUST_DENSITY, Terrain
from xcolloc.unaided.choices import Choices


def grid_as_given(choices: Choices) -> bool:
    """Take the Dataset's own Bouguer anomalies as the observations, if it has any.

    They are the attraction of what lies underground, which is as harmonic as any other.
    """
    names, ds = unreduced(choices.ds, BOUGUER), choices.ds
    if not names:
        return False
    others = [*observed(ds), *unreduced(ds, "gravity")]
    marked = {name: ds[name].assign_attrs(quantity=ANOMALY.name) for name in names}
    choices.ds = ds.drop_vars(others).assign(marked)
    choices.code += [f"ds = ds.drop_vars({others})"] * bool(others)
    choices.code += [f"ds[{name!r}].attrs['quantity'] = {ANOMALY.name!r}" for name in names]
    choices.parameters.append(Bias(ANOMALY.name, in_result=True))
    choices.say(BOUGUER, "gridded as given, with no reference field or terrain")
    return True


def as_bouguer(
    choices: Choices, result: xr.Dataset, is_given: bool, terrain: Terrain | None
) -> xr.Dataset:
    """From a result that holds the gravity anomaly."""
    values, name = result[ANOMALY.name], "Bouguer anomaly"
    attrs, layout = dict(values.attrs), Positions.of(result)
    if not is_given:
        density = CRUST_DENSITY if terrain is None else terrain.density
        height = layout.columns(result, values.dims, False).get("height", 0.0)
        values = values - plate(density) * height
        if terrain is not None:
            values = values + terrain.correction(result)["terrain_correction"].variable
        name = f"{'complete' if terrain else 'simple'} {name}"
        choices.say(BOUGUER, f"{name} of {density:g} kg/m³, from the gravity anomaly")
    renamed = {ANOMALY.name: BOUGUER}
    attrs |= {"quantity": BOUGUER, "long_name": name}
    if error_name(ANOMALY.name) in result:
        renamed[error_name(ANOMALY.name)] = attrs["ancillary_variables"] = error_name(BOUGUER)
        result[error_name(ANOMALY.name)].attrs["long_name"] = f"standard error of {name}"
    return result.assign({ANOMALY.name: (values.dims, values.data, attrs)}).rename(renamed)
