"""Reference fields and terrain models that are given by their names, or by those of files."""

import glob
import os
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.auto.default_target import on_whole_steps, region_of
from xcolloc.data.conventions.metadata import TERRAIN_MODEL, description_in
from xcolloc.data.results.target import Target
from xcolloc.errors import CollocError
from xcolloc.geometry import Box
from xcolloc.pipeline.vetting.vet import without_strays
from xcolloc.reference.catalogue import FIELD_NAMES, field_name
from xcolloc.reference.field import ReferenceField
from xcolloc.support.progress import Progress
from xcolloc.terrain.catalogue import TILED_MODELS
from xcolloc.terrain.model import CRUST_DENSITY, Terrain, terrain_from_files
from xcolloc.terrain.storage import terrain_named_like
from xcolloc.terrain.tiles import is_files

# Degrees beyond the data and the target. Assumed: about a wave of the coarsest usual smooth
# surface, beyond which the hills and valleys of the residual terrain cancel.
_MARGIN = 0.5
# Degrees. A region with round edges is the same for data that differ a little.
_ROUNDING, _ROUNDING_FOR_FILES = 0.25, 0.01


def models_for_names(ds: xr.Dataset, arguments: dict[str, Any]) -> dict[str, Any]:
    """Load the model for each of a method's arguments that names one."""
    models: dict[str, Any] = {}
    progress = arguments.get("progress", "auto")
    for keyword in "reference", "field":
        if isinstance(name := arguments.get(keyword), str) and name != "auto":
            if field_name(name) is None:
                raise CollocError(
                    f"{keyword} is {name!r}; give an xc.ReferenceField, None, or one of the names "
                    f"{', '.join(FIELD_NAMES)}. xc.ReferenceField.from_icgem reads a file."
                )
            models[keyword] = ReferenceField.named(name, progress=progress)
    given, at = arguments.get("terrain"), arguments.get("at")
    density = arguments.get("density", CRUST_DENSITY)
    if isinstance(given, str) and (given.lower() in TILED_MODELS or not _finds_files(given)):
        models["terrain"] = terrain_around(given, ds, at, density, progress)
    elif is_files(given):
        models["terrain"] = terrain_of_files(given, ds, at, density=density)
    return models


def _finds_files(name: str) -> bool:
    name = os.path.expanduser(name)
    return os.path.exists(name) or bool(glob.glob(name, recursive=True))


def terrain_of_files(files: Any, ds: xr.Dataset, at: Any, **options: Any) -> Terrain:
    """Read of large files only what the data and the target need, or were reduced with."""
    used = description_in(ds, TERRAIN_MODEL) or {}
    if used and "name" not in used:
        return Terrain(files, region=used.get("region"), **options)
    return terrain_from_files(
        files, lambda: _region_around(ds, at, 0, _ROUNDING_FOR_FILES), **options
    )


def terrain_around(
    name: str, ds: xr.Dataset, at: Any, density: float, progress: Progress = "auto", **options: Any
) -> Terrain:
    """Fetch a named model around the data and the target, or the part that reduced the data."""
    if name.lower() not in TILED_MODELS:
        raise CollocError(
            f"terrain is {name!r}, and there is no such file; give xc.Terrain(heights), None, or "
            f"one of the names {', '.join(TILED_MODELS)}."
        )
    used = description_in(ds, TERRAIN_MODEL) or {}
    if used.get("name") == name.lower() and not options and (terrain := terrain_named_like(used)):
        return terrain
    region = _region_around(ds, at, _MARGIN, _ROUNDING)
    return Terrain.named(name, region, density=density, progress=progress, **options)


def _region_around(ds: xr.Dataset, at: Any, margin: float, rounding: float) -> list[float]:
    targets = [
        Target(places)
        for places in (without_strays(ds), at)
        if isinstance(places, xr.Dataset | xr.DataArray)
    ]
    lon, lat = (
        np.concatenate([np.ravel(places.along_axis(role)) for places in targets])
        for role in ("lon", "lat")
    )
    box: Box = region_of(lon, lat).around(margin)
    return on_whole_steps(box, rounding)
