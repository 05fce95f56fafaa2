"""A solution as a netCDF file of plain data. docs/formats.md describes it."""

import json
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.data.metadata import MODEL, REFERENCE, carried, require_known_format
from xcolloc.data.netcdf import load_netcdf
from xcolloc.data.observations import Observations, Source
from xcolloc.errors import CollocError
from xcolloc.geometry import Sites
from xcolloc.pipeline.parameters import (
    ArcBias,
    ArcTilt,
    Bias,
    DatumShift,
    Design,
    HeightTrend,
    Parameters,
)
from xcolloc.quantities import Functionals, quantity_named
from xcolloc.reference.field import ReferenceField
from xcolloc.reference.reduction import Datum
from xcolloc.reference.transforms import SurfaceHarmonics
from xcolloc.support.files import PathLike, atomic

_KINDS = {kind.__name__: kind for kind in (Bias, ArcBias, ArcTilt, HeightTrend, DatumShift, Design)}
_ROW = "observation"
_CONTENTS = "xcolloc_solution"


@dataclass(frozen=True, eq=False)
class SolutionInputs:
    """All that a solution is made from. The observations are residuals."""

    observations: Observations
    model: Model
    parameters: Parameters
    alpha: float
    field: ReferenceField | None
    datum: Datum
    carriers: dict[str, xr.Variable]
    attrs: dict[str, Any]


def write_solution(stored: SolutionInputs, path: PathLike) -> None:
    observations, sites = stored.observations, stored.observations.sites
    columns = {item.name: getattr(sites, item.name) for item in fields(sites)}
    columns |= {"residual": observations.values, "noise": observations.noise}
    columns |= {f"index_{name}": column for name, column in observations.columns.items()}
    variables: dict[str, Any] = {
        name: ((_ROW, "edge")[: column.ndim], column)
        for name, column in columns.items()
        if column is not None
    }

    def described(prefix: str, item: Any) -> dict[str, Any]:
        """Small fields as they are, and matrices as the names of variables."""
        entries = {each.name: getattr(item, each.name) for each in fields(item)}
        for key, value in entries.items():
            if isinstance(value, np.ndarray):
                name = f"{prefix}_{key}"
                variables[name], entries[key] = (
                    ((f"{name}_row", f"{name}_column"), value),
                    {"variable": name},
                )
        return entries

    contents = {
        "alpha": stored.alpha,
        "datum": asdict(stored.datum),
        "sources": [
            described(f"source_{k}", source) | {"quantity": source.quantity.name}
            for k, source in enumerate(observations.sources)
        ],
        "parameters": [
            described(f"parameter_{k}", item) | {"kind": type(item).__name__}
            for k, item in enumerate(stored.parameters.items)
        ],
    }
    if stored.field is not None:
        packed = stored.field._harmonics.packed
        variables["reference_real"], variables["reference_imaginary"] = (
            ("harmonic", packed.real),
            ("harmonic", packed.imag),
        )
        variables["reference_error_variance"] = "degree", stored.field._error_variances
    attrs = stored.attrs | {_CONTENTS: json.dumps(contents, default=float)}
    with atomic(path) as temporary:
        xr.Dataset(variables, stored.carriers, attrs).to_netcdf(temporary, engine="netcdf4")


def is_solution(ds: xr.Dataset) -> bool:
    return _CONTENTS in ds.attrs


def read_solution(path: PathLike) -> SolutionInputs:
    ds = load_netcdf(path)
    require_known_format(ds)
    if not is_solution(ds):
        raise CollocError(f"{path} is not a saved solution. Open results with xr.open_dataset.")
    try:
        return _stored(ds)
    except (KeyError, TypeError, IndexError, json.JSONDecodeError) as error:
        raise CollocError(f"{path} is a damaged solution ({error!r}). Save it again.") from error


def _stored(ds: xr.Dataset) -> SolutionInputs:
    attrs = dict(ds.attrs)
    contents = json.loads(attrs.pop(_CONTENTS))

    def filled(entries: dict[str, Any]) -> Any:
        return {
            k: ds[v["variable"]].values if isinstance(v, dict) else v for k, v in entries.items()
        }

    sources = tuple(
        Source(**filled(each) | {"quantity": quantity_named(each["quantity"])})
        for each in contents["sources"]
    )
    parameters = tuple(_KINDS[each.pop("kind")](**filled(each)) for each in contents["parameters"])
    arrays = {str(name): variable.values for name, variable in ds.data_vars.items()}
    columns = {
        name.removeprefix("index_"): array.astype(str) if array.dtype.kind in "OT" else array
        for name, array in arrays.items()
        if name.startswith("index_")
    }
    sites = Sites(**{item.name: arrays[item.name] for item in fields(Sites) if item.name in arrays})
    codes = np.array([source.quantity.code for source in sources], dtype=np.int8)[columns["source"]]
    observations = Observations(
        Functionals(codes, sites), arrays["residual"], arrays["noise"], columns, sources
    )
    model = Model._rebuilt(carried(ds, MODEL) or {})
    field = _field(carried(ds, REFERENCE) or {}, arrays) if "reference_real" in arrays else None
    carriers = {
        name: xr.Variable((), ds[name].values, ds[name].attrs) for name in (MODEL, REFERENCE)
    }
    datum = Datum(**contents["datum"])
    return SolutionInputs(
        observations,
        model,
        Parameters(parameters),
        contents["alpha"],
        field,
        datum,
        carriers,
        attrs,
    )


def _field(about: dict[str, Any], arrays: dict[str, Any]) -> ReferenceField:
    packed = arrays["reference_real"] + 1j * arrays["reference_imaginary"]
    return ReferenceField(
        about["name"],
        about["gm"],
        about["radius"],
        about["ellipsoid"],
        None if about["tide_system"] == "unknown" else about["tide_system"],
        bool(about["zero_degree"]),
        about.get("epoch"),
        SurfaceHarmonics(packed, about["max_degree"]),
        arrays["reference_error_variance"],
    )
