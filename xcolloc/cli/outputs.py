"""The files that a command writes."""

import importlib.util
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from xcolloc.cli.inputs import names_terrain
from xcolloc.cli.summary import summary
from xcolloc.data.conventions.netcdf import open_netcdf
from xcolloc.data.conventions.variables import BOUGUER
from xcolloc.errors import CollocError, one_of
from xcolloc.io.grids.geotiff import TIFF_SUFFIXES, require_grid, require_rasterio
from xcolloc.io.writing import SUFFIXES
from xcolloc.pipeline.records import WARNINGS
from xcolloc.pipeline.settings import Settings
from xcolloc.quantities import quantities_named
from xcolloc.report.page import checked_page
from xcolloc.report.result_sections import COMMAND
from xcolloc.support.figures import pyplot
from xcolloc.support.files import atomic, expand, writable_file
from xcolloc.support.printing import say
from xcolloc.support.progress import dask_progress
from xcolloc.terrain.tiles import terrain_paths


def checked_output(options: Namespace) -> Path:
    """Refuses at once what would fail only after the work."""
    output = writable_file(options.output)
    is_netcdf_output = one_of("suffix", output.suffix.lower(), SUFFIXES) == ".nc"
    inputs = [*expand(options.files), Path(options.at or "."), Path(options.reference)]
    if options.terrain and not names_terrain(options):
        inputs += [path for name in options.terrain for path in terrain_paths(name)]
    inputs.append(Path(options.dynamic_topography or "."))
    if output.resolve() in [file.resolve() for file in inputs]:
        raise CollocError(f"{output} is one of the inputs. Choose another output.")
    if options.resume and not is_netcdf_output:
        raise CollocError("--resume works with a .nc output.")
    if output.suffix.lower() in TIFF_SUFFIXES:
        require_rasterio()
    if options.report:
        checked_page(options.report)
    if options.plot:
        pyplot()
        one_of(
            "picture format", writable_file(options.plot).suffix, (".png", ".pdf", ".svg", ".jpg")
        )
    return output


def require_fits_format(
    options: Namespace, quantities: list[str], is_lon_lat_grid: bool, at: xr.Dataset | None
) -> None:
    """`at` is None where `estimate` will make a grid."""
    suffix = Path(options.output).suffix.lower()
    if suffix in TIFF_SUFFIXES and at is not None:
        require_grid(at)
    if suffix in (".gri", ".gtx", ".isg"):
        names = [
            q.name
            for q in quantities_named(
                ["gravity_anomaly" if q == BOUGUER else q for q in quantities]
            )
            if q.is_geoid or suffix == ".gri"
        ]
        if len(names) != 1 or not is_lon_lat_grid:
            raise CollocError(
                f"A {suffix} file holds one grid of longitude and latitude, of the geoid unless it "
                "is .gri. Change --quantity, give --spacing in degrees, or write .nc."
            )


def chunks_for(options: Namespace) -> str | None:
    """Lazy wherever it goes to netCDF, so that any run can be resumed."""
    return "auto" if options.scheduler or Path(options.output).suffix.lower() == ".nc" else None


def deliver(
    result: xr.Dataset,
    output: Path,
    options: Namespace,
    observations: xr.Dataset,
    settings: Settings,
) -> None:
    """The observations and the settings' reductions are for the report."""
    if output.suffix.lower() == ".nc" and result.chunks:
        result.colloc.to_netcdf(output, resume=options.resume)
        result = open_netcdf(output)
    else:
        with dask_progress("tiles", "auto"):
            result = result.compute()
        result.colloc.write(output)
    # estimate has just printed its choices.
    shown = result.drop_attrs(deep=False) if "choices" in result.attrs else result
    say(f"{summary(shown)}\nwrote {output}")
    if not options.no_plot:
        draw(result.colloc.plot, options.plot, output)
    if options.report:
        attrs = {COMMAND: options.line, WARNINGS: "\n".join(options.warnings)}
        result.assign_attrs(attrs).colloc.report(
            options.report,
            observations,
            reference=settings.reference,
            terrain=settings.terrain,
            dynamic_topography=options.dynamic_topography,
        )
        say(f"wrote {writable_file(options.report)}")


def draw(make_figure: Callable[[], Any], path: str | None, beside: Path) -> None:
    if path is None and importlib.util.find_spec("matplotlib") is None:
        say("no map was drawn; for one, install xcolloc with the extra [plot]")
        return
    pyplot().switch_backend("agg")
    picture, figure = writable_file(path or beside.with_suffix(".png")), make_figure()
    with atomic(picture) as temporary:
        figure.savefig(temporary, format=picture.suffix[1:], dpi=150)
    pyplot().close(figure)
    say(f"wrote {picture}")
