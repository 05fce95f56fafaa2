"""What the commands do: files in, the library's calls, files out."""

import re
from argparse import Namespace

from xcolloc import api
from xcolloc.cli import inputs
from xcolloc.cli.demo import run_demo
from xcolloc.cli.outputs import checked_output, chunks_for, deliver, require_fits_format
from xcolloc.cli.prediction import predicted
from xcolloc.cli.summary import summary
from xcolloc.data.conventions.netcdf import is_netcdf, open_netcdf
from xcolloc.data.conventions.variables import BOUGUER, gravity_variables, observed
from xcolloc.estimators.collocation.solution_file import is_solution
from xcolloc.io.opening import open_files
from xcolloc.support.files import expand, writable_file
from xcolloc.terrain.files import is_terrain_only

_COEFFICIENT_FILE = re.compile(r"\.gfc(\.gz|\.zip)?$|^G[A-Z]{2}-2_", re.IGNORECASE)


def demo(options: Namespace) -> None:
    run_demo(writable_file(options.output))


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
        terrain = inputs.terrain(options)
        result = ds.colloc.estimate(
            quantities,
            at,
            reference=field,
            terrain=terrain,
            errors=not options.no_errors,
            chunks=chunks_for(options),
            spacing=None if is_given else options.spacing,
        )
        given = None if isinstance(field, str) else field
        deliver(result, output, options, observations=ds, reference=given, terrain=terrain)


def predict(options: Namespace) -> None:
    output = checked_output(options)
    with inputs.client(options.scheduler):
        field = inputs.reference(options)
        is_local = options.method == "collocation"
        ds = inputs.observations(
            options, inputs.reach_of_data(field, options.cap) if is_local else None
        )
        terrain = inputs.terrain(options)
        result, ds = predicted(ds, field, terrain, options)
        deliver(result, output, options, observations=ds, reference=field, terrain=terrain)
