"""What the commands do: files in, the library's calls, files out."""

import re
from argparse import Namespace

import numpy as np
import xarray as xr

from xcolloc import api
from xcolloc.cli import inputs
from xcolloc.cli.outputs import checked_output, chunks_for, deliver, draw, require_fits_format
from xcolloc.cli.prediction import predicted
from xcolloc.cli.summary import summary
from xcolloc.data.metadata import error_name
from xcolloc.data.netcdf import is_netcdf, open_netcdf
from xcolloc.data.variables import BOUGUER, gravity_variables, observed
from xcolloc.estimators.collocation.solution_file import is_solution
from xcolloc.io.opening import open_files
from xcolloc.support.files import expand, writable_file
from xcolloc.terrain.files import is_terrain_only

_COEFFICIENT_FILE = re.compile(r"\.gfc(\.gz|\.zip)?$|^G[A-Z]{2}-2_", re.IGNORECASE)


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
    draw(result, None, output)


def info(options: Namespace) -> None:
    for file in expand(options.files):
        print(file)
        if is_netcdf(file) and is_solution(open_netcdf(file)):
            print(f"  {api.open_solution(file)!r}")
        elif is_terrain_only(file):
            print(f"  {api.Terrain(file)!r}")
        elif _COEFFICIENT_FILE.search(file.name):
            print(f"  {api.ReferenceField.from_icgem(file, epoch=options.epoch)!r}")
        else:
            names = inputs.columns(options).names
            text = summary(open_files([str(file)], names, options.gravsoft, crs=options.crs)[0][1])
            print("  " + text.replace("\n", "\n  "))


def estimate(options: Namespace) -> None:
    output = checked_output(options)
    with inputs.client(options.scheduler):
        is_automatic = options.reference.lower() == "auto" and options.max_degree is None
        field = "auto" if is_automatic else inputs.reference(options)
        ds = inputs.observations(options, inputs.reach_of_data(field))
        is_given = options.at or options.region or options.blocks or options.height
        at = inputs.target(ds, options, suit_the_data=True) if is_given else None
        if at is not None and not (options.at or options.height):
            at = at.drop_vars("height")
        has_only_bouguer = not observed(ds) and not gravity_variables(ds)
        quantities = options.quantity or [BOUGUER if has_only_bouguer else "gravity_anomaly"]
        require_fits_format(options, quantities, at)
        result = ds.colloc.estimate(
            quantities,
            at,
            reference=field,
            terrain=inputs.terrain(options),
            errors=not options.no_errors,
            chunks=chunks_for(options),
            spacing=None if is_given else options.spacing,
        )
        deliver(result, output, options)


def predict(options: Namespace) -> None:
    output = checked_output(options)
    with inputs.client(options.scheduler):
        field = inputs.reference(options)
        is_local = options.method == "collocation"
        ds = inputs.observations(
            options, inputs.reach_of_data(field, options.cap) if is_local else None
        )
        deliver(predicted(ds, field, options), output, options)
