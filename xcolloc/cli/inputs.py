"""From the options of a command to its observations, reference field and target."""

import contextlib
import importlib.util
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

from xcolloc import api
from xcolloc.cli.per_file import PerFile, split_names
from xcolloc.cli.summary import extent
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.variables import (
    BOUGUER,
    GRAVITY,
    gravity_variables,
    observed,
    unreduced,
    value_factor,
)
from xcolloc.data.observed.reading import Input
from xcolloc.data.results.target_builders import region_box
from xcolloc.errors import CollocError, positive
from xcolloc.geometry import Box
from xcolloc.io.opening import open_files
from xcolloc.pipeline.density import Density
from xcolloc.quantities import ANOMALY
from xcolloc.reference.field import BUILTIN_FIELDS
from xcolloc.support.files import expand
from xcolloc.unaided.default_target import on_whole_steps, supported_spacing


def columns(options: Namespace) -> PerFile:
    return PerFile.of("--columns", options.columns, expand(options.files))


def client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    if importlib.util.find_spec("distributed") is None:
        raise CollocError(
            "--scheduler needs dask.distributed; install xcolloc with the extra [distributed]."
        )
    from distributed import Client

    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise CollocError(
            f"No dask scheduler answers at {address} ({error}). Check the address."
        ) from error


def reference(options: Namespace) -> api.ReferenceField | None:
    if options.reference.lower() == "none":
        return None
    name = {"BUILTIN": "EGM96", "AUTO": "EGM2008"}.get(
        options.reference.upper(), options.reference.upper()
    )
    if name in BUILTIN_FIELDS and (
        name != options.reference.upper() or not Path(options.reference).is_file()
    ):
        degree = 360 if options.max_degree is None else options.max_degree
        return api.ReferenceField.builtin(degree, name=name)
    return api.ReferenceField.from_icgem(
        options.reference, max_degree=options.max_degree, epoch=options.epoch
    )


def reach_of_data(field: Any, cap: float | None = None) -> float | None:
    """Degrees from the region beyond which no tile looks; None if that may be anywhere."""
    if cap is not None:
        # A tile is at most twice as wide as the cap.
        return 4.5 * positive("--cap", cap)
    degree = 360 if field == "auto" else 0 if field is None else field.max_degree
    return 10.0 if degree >= 180 else None


def observations(options: Namespace, reach: float | None) -> xr.Dataset:
    """Files of tracks that do not come within `reach` of the region are left out."""
    box = _region(options)
    box = box.around(reach) if box and reach else None
    declared: list[xr.Dataset] = []
    noise = PerFile.of("--noise", options.noise, expand(options.files))
    settled = set()
    for files, ds in open_files(
        options.files, columns(options).names, options.gravsoft, box, options.crs
    ):
        numbers = [
            str(k)
            for k, v in ds.data_vars.items()
            if v.dtype.kind == "f" and not str(k).endswith("_error")
        ]
        known = _observations_in(ds)
        names = [options.variable] if options.variable else known or numbers
        is_specific = options.observed or options.units or options.ellipsoid
        if not names or (len(names) > 1 and (is_specific or not known)):
            raise CollocError(
                f"Say which of {numbers} is observed with --variable, and what it holds with "
                "--observed."
            )
        if names[0] not in ds:
            raise CollocError(f"There is no variable {names[0]!r}; use one of {numbers}.")
        ds = ds.drop_vars([name for name in known if name not in names])
        for name in names:
            if name not in known + unreduced(ds, BOUGUER) and not options.observed:
                raise CollocError(f"Say what {name!r} holds, as with --observed gravity_anomaly.")
            ds = ds.colloc.declare(
                name,
                quantity=options.observed,
                units=options.units,
                ellipsoid=options.ellipsoid,
            )
        if len(own := {noise.own(file) for file in files}) > 1:
            raise CollocError("The files of passes are one set of data. Give them one --noise.")
        if (level := own.pop()) is not None:
            settled.add(len(declared))
            ds = _with_noise([ds], float(level))[0]
        declared.append(ds)
    if noise.general is not None and (
        rest := [k for k in range(len(declared)) if k not in settled]
    ):
        for k, ds in zip(
            rest, _with_noise([declared[k] for k in rest], float(noise.general)), strict=True
        ):
            declared[k] = ds
    return declared[0] if len(declared) == 1 else api.combine(*declared)


def _observations_in(ds: xr.Dataset) -> list[str]:
    return list(observed(ds)) or gravity_variables(ds) or unreduced(ds, BOUGUER)


def terrain(options: Namespace) -> api.Terrain | None:
    return options.terrain and api.Terrain(options.terrain, density=options.density)


def _with_noise(datasets: list[xr.Dataset], noise: float) -> list[xr.Dataset]:
    """One number cannot serve two units. Among several, it is for the variables that have none."""
    chosen = [(k, name) for k, ds in enumerate(datasets) for name in _observations_in(ds)]

    def units() -> set[tuple[str, float]]:
        quantities = [
            (datasets[k], name, observed(datasets[k]).get(name, ANOMALY)) for k, name in chosen
        ]
        return {(q.unit, value_factor(ds, name, q)) for ds, name, q in quantities}

    if len(units()) > 1:
        chosen = [(k, name) for k, name in chosen if error_name(name) not in datasets[k]]
        if len(units()) != 1:
            raise CollocError(
                "--noise is one number, and the observations are in several units. Give it for "
                "each file, as --noise FILE=0.5, or leave it out to have each noise fitted."
            )
        print(f"--noise is taken for {', '.join(sorted({name for _, name in chosen}))} only")
    datasets = list(datasets)
    for k, name in chosen:
        datasets[k] = datasets[k].colloc.declare(name, noise=noise)
    return datasets


def _region(options: Namespace) -> Box | None:
    words = [edge for word in options.region or () for edge in word.replace(",", "/").split("/")]
    try:
        edges = [float(word) for word in words]
    except ValueError as error:
        raise CollocError(f"--region is {options.region}; give four numbers: W E S N.") from error
    return region_box(edges) if edges else None


def target(ds: xr.Dataset, options: Namespace, suit_the_data: bool = False) -> xr.Dataset:
    """With no spacing given, a grid has about 100 nodes across, unless it is to suit the data."""
    if options.at:
        if options.region or options.spacing or options.blocks or options.height:
            raise CollocError(
                "--at replaces --region, --spacing, --height and --blocks. Give one or the other."
            )
        names = split_names(columns(options).own(Path(options.at)))
        return open_files([options.at], lambda file: names, options.gravsoft, crs=options.crs)[0][1]
    region, spacing = _region(options), options.spacing
    box = region or extent(ds)
    if spacing is None and suit_the_data:
        data = Input(_as_if_observed(ds))
        spacing = supported_spacing(box, Density.of(data, data.runner()))
    elif spacing is None:
        spacing = float(f"{max(box.east - box.west, box.north - box.south, 0.01) / 100:.1g}")
    edges = region or on_whole_steps(box, positive("--spacing", spacing))
    return (api.blocks if options.blocks else api.grid)(edges, spacing, height=options.height)


def _as_if_observed(ds: xr.Dataset) -> xr.Dataset:
    """For their positions alone, it does not matter that some values are not yet reduced."""
    names = unreduced(ds, GRAVITY) + unreduced(ds, BOUGUER)
    return ds.assign({name: ds[name].assign_attrs(quantity=ANOMALY.name) for name in names})
