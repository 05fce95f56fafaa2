"""What the commands do: files in, the library's calls, files out."""

import contextlib
import importlib.util
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcolloc import api
from xcolloc.cli.summary import extent, summary
from xcolloc.covariance.model import Model
from xcolloc.data.metadata import SEA_SURFACE_STANDARD_NAME, error_name
from xcolloc.data.netcdf import is_netcdf, open_netcdf
from xcolloc.data.positions import Positions
from xcolloc.data.target import Target
from xcolloc.data.target_builders import region_box
from xcolloc.data.variables import observed
from xcolloc.errors import CollocError, one_of, positive
from xcolloc.estimators.collocation.solution_file import is_solution
from xcolloc.io.opening import open_files
from xcolloc.io.writing import SUFFIXES
from xcolloc.pipeline.problem import AlreadyFitted
from xcolloc.quantities import quantities_named
from xcolloc.support.figures import pyplot
from xcolloc.support.files import atomic, expand, writable_file


def demo(options: Namespace) -> None:
    output, name = writable_file(options.output), "gravity_anomaly"
    known = xr.concat(
        [api.open_sample(table) for table in ("table_6_1", "table_two")],
        "block",
        data_vars="all",
        coords="minimal",
        compat="override",
    )
    model, field = api.TscherningRapp(), api.ReferenceField.builtin(20)
    result = api.open_sample().colloc.predict(name, known, covariance=model, reference=field, cap=2)
    print("Mean gravity anomalies in mGal, from 85 simulated GEOS-3 arcs and from terrestrial data")
    print("(Rummel, Sjoberg and Rapp 1978: Table 6.1 by number, Table Two by letter)\n")
    print(f"{'block':<7}{'lon':<9}{'lat':<7}{'predicted':>14}{'terrestrial':>17}")
    for k, label in enumerate(known["label"].values):
        lon, lat = (
            "{:.0f}-{:.0f}".format(*known[f"{role}_bounds"].values[k]) for role in ("lon", "lat")
        )
        values = [
            f"{ds[name].values[k]:6.1f} +/- {ds[error_name(name)].values[k]:4.1f}"
            for ds in (result, known)
        ]
        print(f"{label:<7}{lon:<9}{lat:<7}{values[0]}  {values[1]}")
    misfit = np.sqrt(((result[name] - known[name])[:6] ** 2).mean().item())
    print(f"\nrms difference over Table 6.1: {misfit:.1f} mGal (the report reached 3.7)")
    result.colloc.write(output)
    print(f"wrote {output}")
    _draw(result, None, output)


def info(options: Namespace) -> None:
    for file in expand(options.files):
        print(file)
        if is_netcdf(file) and is_solution(open_netcdf(file)):
            print(f"  {api.open_solution(file)!r}")
        elif file.name.removesuffix(".gz").endswith(".gfc"):
            print(f"  {api.ReferenceField.from_icgem(file, epoch=options.epoch)!r}")
        else:
            text = summary(open_files([str(file)], _columns(options), options.gravsoft)[0])
            print("  " + text.replace("\n", "\n  "))


def predict(options: Namespace) -> None:
    output = writable_file(options.output)
    is_netcdf_output = one_of("suffix", output.suffix.lower(), SUFFIXES) == ".nc"
    inputs = [*expand(options.files), Path(options.at or "."), Path(options.reference)]
    if output.resolve() in [file.resolve() for file in inputs]:
        raise CollocError(f"{output} is one of the inputs. Choose another output.")
    if options.resume and not is_netcdf_output:
        raise CollocError("--resume works with a .nc output.")
    if options.plot:
        pyplot()
        one_of(
            "picture format", writable_file(options.plot).suffix, (".png", ".pdf", ".svg", ".jpg")
        )
    with _client(options.scheduler):
        field, ds = _reference(options), _observations(options)
        result = _estimate(ds, field, options)
        if is_netcdf_output and result.chunks:
            result.colloc.to_netcdf(output, resume=options.resume)
            result = open_netcdf(output)
        else:
            result = result.compute()
            result.colloc.write(output)
        print(f"{summary(result)}\nwrote {output}")
        if not options.no_plot:
            _draw(result, options.plot, output)


def _columns(options: Namespace) -> list[str] | None:
    return (
        None if options.columns is None else [name.strip() for name in options.columns.split(",")]
    )


def _client(address: str | None) -> Any:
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


def _reference(options: Namespace) -> api.ReferenceField | None:
    if options.reference.lower() == "none":
        return None
    if options.reference.lower() == "builtin":
        return api.ReferenceField.builtin(360 if options.max_degree is None else options.max_degree)
    return api.ReferenceField.from_icgem(
        options.reference, max_degree=options.max_degree, epoch=options.epoch
    )


def _observations(options: Namespace) -> xr.Dataset:
    declared: list[xr.Dataset] = []
    for ds in open_files(options.files, _columns(options), options.gravsoft):
        numbers = [
            str(k)
            for k, v in ds.data_vars.items()
            if v.dtype.kind == "f" and not str(k).endswith("_error")
        ]
        names = [options.variable] if options.variable else list(observed(ds)) or numbers
        is_specific = options.observed or options.units or options.ellipsoid
        if not names or (len(names) > 1 and (is_specific or not observed(ds))):
            raise CollocError(
                f"Say which of {numbers} is observed with --variable, and what it holds with "
                "--observed."
            )
        if names[0] not in ds:
            raise CollocError(f"There is no variable {names[0]!r}; use one of {numbers}.")
        ds = ds.drop_vars([name for name in observed(ds) if name not in names])
        for name in names:
            if name not in observed(ds) and not options.observed:
                raise CollocError(f"Say what {name!r} holds, as with --observed gravity_anomaly.")
            ds = ds.colloc.declare(
                name,
                quantity=options.observed,
                units=options.units,
                noise=options.noise,
                ellipsoid=options.ellipsoid,
            )
        declared.append(ds)
    return declared[0] if len(declared) == 1 else api.combine(*declared)


def _target(ds: xr.Dataset, options: Namespace) -> xr.Dataset:
    if options.at:
        if options.region or options.spacing or options.blocks or options.height:
            raise CollocError(
                "--at replaces --region, --spacing, --height and --blocks. Give one or the other."
            )
        return open_files([options.at], None, options.gravsoft)[0]
    try:
        region = [
            float(edge)
            for word in options.region or ()
            for edge in word.replace(",", "/").split("/")
        ]
    except ValueError as error:
        raise CollocError(f"--region is {options.region}; give four numbers: W E S N.") from error
    box = region_box(region) if region else extent(ds)
    spacing = options.spacing
    if spacing is None:
        spacing = float(f"{max(box.east - box.west, box.north - box.south, 0.01) / 100:.1g}")
    if not region:
        west, east, south, north = np.array(box) / positive("--spacing", spacing)
        edges = np.array([np.floor(west), np.ceil(east), np.floor(south), np.ceil(north)]) * spacing
        region = [edges[0], min(edges[1], edges[0] + 360), *np.clip(edges[2:], -90, 90)]
    return (api.blocks if options.blocks else api.grid)(region, spacing, height=options.height)


def _model(words: list[str] | None) -> Model | None:
    if words is None:
        return None
    known = {
        name: kind
        for name, kind in Model._kinds.items()
        if name in api.__all__ and name not in ("CovarianceModel", "DegreeVariances")
    }
    kind = known[one_of("covariance model", words[0], known)]
    try:
        return kind(**{key: float(value) for key, value in (word.split("=") for word in words[1:])})
    except (TypeError, ValueError) as error:
        raise CollocError(
            f"--covariance {' '.join(words)}: {error}. Give the arguments as name=number."
        ) from error


def _estimate(ds: xr.Dataset, field: api.ReferenceField | None, options: Namespace) -> xr.Dataset:
    method, at = options.method, _target(ds, options)
    model: Model | AlreadyFitted | None = _model(options.covariance)
    fixed = {"stokes": "geoid_height", "inverse-stokes": "gravity_anomaly"}.get(method)
    quantities = options.quantity or [fixed or "gravity_anomaly"]
    if fixed and quantities != [fixed]:
        raise CollocError(f"--method {method} gives {fixed} only. Leave --quantity out.")
    if method != "collocation" and (
        options.bias or options.local_scale or (options.cap and method != "stokes")
    ):
        raise CollocError(
            f"--bias, --local-scale and --cap do not apply to --method {method}. Leave them out."
        )
    suffix = Path(options.output).suffix.lower()
    if suffix in (".gri", ".gtx", ".isg"):
        names = [
            each.name for each in quantities_named(quantities) if each.is_geoid or suffix == ".gri"
        ]
        if len(names) != 1 or not Target(at).is_grid:
            raise CollocError(
                f"A {suffix} file holds one grid, of the geoid unless it is .gri. Change "
                "--quantity, or write .nc."
            )
    is_sea = any(
        v.attrs.get("standard_name") == SEA_SURFACE_STANDARD_NAME for v in ds.data_vars.values()
    )
    bias = options.bias or ("constant" if is_sea else "none")
    parameters = {
        "none": [],
        "constant": [api.Bias()],
        "arc": [api.ArcBias()],
        "arc-tilt": [api.ArcBias(), api.ArcTilt()],
    }[bias]
    needs_noise = method in ("collocation", "fourier") or not options.no_errors
    if needs_noise and (unknown := [name for name in observed(ds) if error_name(name) not in ds]):
        fitted, noise = ds.colloc.fit_covariance(field, parameters=parameters, fit_noise=True)
        sees_the_same = method == "collocation" and unknown == list(observed(ds))
        if model is None and sees_the_same and not options.thin:
            model = AlreadyFitted(fitted)
        for name in unknown:
            print(f"fitted noise of {name}: {noise[name]:.3g} {ds[name].attrs['units']}")
            ds = ds.colloc.declare(name, noise=float(f"{noise[name]:.3g}"))
    if options.thin:
        ds = ds.colloc.thin(
            spacing=options.thin, by_arc=method == "fourier" or bias.startswith("arc")
        )
    # Lazy wherever it goes to netCDF, so that any run can be resumed.
    is_lazy = options.scheduler or suffix == ".nc"
    common = {
        "covariance": model,
        "reference": field,
        "errors": not options.no_errors,
        "chunks": "auto" if is_lazy else None,
    }
    if method == "collocation":
        cap = "auto" if options.cap is None else options.cap
        result = ds.colloc.predict(
            quantities,
            at,
            parameters=parameters,
            cap=cap,
            local_scale=options.local_scale,
            **common,
        )
    elif method in ("triangles", "nearest"):
        result = ds.colloc.interpolate(quantities, at, method=method, **common)
    elif method == "stokes":
        result = ds.colloc.stokes(at, cap=options.cap, **common)
    else:
        estimator = getattr(ds.colloc, method.replace("-", "_"))
        result = estimator(*([] if fixed else [quantities]), at, **common)
    assert isinstance(result, xr.Dataset)
    return result


def _draw(result: xr.Dataset, path: str | None, beside: Path) -> None:
    if path is None and importlib.util.find_spec("matplotlib") is None:
        print("no map was drawn; for one, install xcolloc with the extra [plot]")
        return
    pyplot().switch_backend("agg")
    picture = writable_file(path or beside.with_suffix(".png"))
    # A screen shows no more, and a large grid need not fit in memory.
    shown = result.isel(
        {
            dim: slice(None, None, -(-n // 2_000))
            for dim, n in result.sizes.items()
            if len(Positions.of(result).dims(result)) > 1
        }
    )
    figure = shown.colloc.plot()
    with atomic(picture) as temporary:
        figure.savefig(temporary, format=picture.suffix[1:], dpi=130)
    pyplot().close(figure)
    print(f"wrote {picture}")
