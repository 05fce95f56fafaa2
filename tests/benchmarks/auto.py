"""`estimate` with nothing set, from files to a grid with errors."""

import contextlib
import io
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

from tests.benchmarks.measuring import apart, real_data, report, seconds
from xcolloc.cli import main


def _command(files, output):
    words = ["estimate", files, "--spacing", "0.1", "--no-plot", "-o", output]
    with contextlib.redirect_stdout(io.StringIO()):
        return seconds(lambda: main(words)), time.process_time()


def _write_passes(ds, folder):
    """In the layout of OpenADB, from which the heights come."""
    for number, each in ds.groupby("arc"):
        days = (each.time.values - np.datetime64("2000-01-01T12")) / np.timedelta64(1, "D")
        columns = {"glon.00": each.lon, "glat.00": each.lat, "jday.00": days, "ssh.40": each.ssh}
        file = xr.Dataset({name: ("time", np.asarray(values)) for name, values in columns.items()})
        file["ssh.40"].attrs["units"] = "m"
        file.attrs = {name: str(each[name].values[0]) for name in ("cycle", "pass_number")}
        file.to_netcdf(folder / f"pass-{number:04}.nc")


def passes():
    """a year of real SARAL heights onto a 0.1° grid, from one file and from a file for each pass"""
    if not (data := real_data()):
        return
    file = data / "south_atlantic" / "saral_2015.nc"
    ds = xr.load_dataset(file)
    with tempfile.TemporaryDirectory() as name:
        _write_passes(ds.isel(obs=ds.flag.values == 0), Path(name))
        (one, busy), peak = apart(_command, str(file), f"{name}/one.nc")
        report(
            f"{ds.sizes['obs']:,} heights in one file",
            one,
            "s",
            f"{peak:.2f} GB, {busy:.0f} s of CPU",
        )
        if folder := os.environ.get("XCOLLOC_FIGURES"):
            figure = xr.load_dataset(f"{name}/one.nc").colloc.plot(relief=True)
            figure.savefig(Path(folder) / "south-atlantic.png", dpi=100)
        (many, busy), peak = apart(_command, f"{name}/pass-*.nc", f"{name}/many.nc")
        label = f"in {len(np.unique(ds.arc)):,} files"
        report(label, many, "s", f"{peak:.2f} GB, {busy:.0f} s of CPU, {many / one:.2f} × one file")
