"""`estimate` on the sample tracks, as a map and beside the terrestrial values of 1978."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcolloc import api
from xcolloc.cli.outputs import announce, draw
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.results.target import Target
from xcolloc.support.extras import pyplot
from xcolloc.support.printing import say

_NAME = "gravity_anomaly"
# Bermuda and the New England Seamounts.
_REGION, _SPACING = (290.5, 304, 29.5, 40.5), 0.1


def run_demo(output: Path, options: Namespace) -> None:
    tables = [api.open_sample(table) for table in ("table_6_1", "table_two")]
    known = xr.concat(tables, "block", data_vars="all", coords="minimal", compat="override")
    say("Gravity from 85 simulated GEOS-3 arcs, by estimate with nothing set")
    say("The first run also compiles some code, which takes a quarter of a minute.\n")
    result = api.open_sample().colloc.estimate(_NAME, known, progress=False)
    say(f"{result.choices}\n{result.check}\n")
    lines = _table(result, known)
    say("Mean gravity anomalies in mGal, beside the terrestrial ones of Rummel, Sjoberg and Rapp")
    say("(1978: Table 6.1 by number, Table Two by letter)\n")
    say("\n".join(lines))
    misfit = np.sqrt(((result[_NAME] - known[_NAME])[:6] ** 2).mean().item())
    say(f"\nrms difference over Table 6.1: {misfit:.1f} mGal (the report reached 3.7)")
    say("That flatters us: the arcs are simulated from EGM2008, which is the reference field too.")
    result.colloc.write(output)
    announce(output)
    draw(lambda: _figure(result, known, lines), output, options)


def _table(result: xr.Dataset, known: xr.Dataset) -> list[str]:
    lines = [f"{'block':<7}{'lon':<9}{'lat':<8}{'predicted':>14}{'terrestrial':>17}"]
    for k, label in enumerate(known["label"].values):
        west, east = 360 - known["lon_bounds"].values[k]
        lon, lat = (
            f"{west:.0f}-{east:.0f}W",
            "{:.0f}-{:.0f}N".format(*known["lat_bounds"].values[k]),
        )
        values = [
            f"{ds[_NAME].values[k]:6.1f} +/- {ds[error_name(_NAME)].values[k]:4.1f}"
            for ds in (result, known)
        ]
        lines.append(f"{label:<7}{lon:<9}{lat:<8}{values[0]}  {values[1]}")
    return lines


def _figure(result: xr.Dataset, known: xr.Dataset, lines: list[str]) -> Any:
    from matplotlib.patheffects import withStroke

    at = api.grid(_REGION, _SPACING)
    grid = result.colloc.plan_used.run(api.open_sample(), at, errors=False, progress=False)
    figure = pyplot().figure(figsize=(12, 5.8))
    left, right = (figure.add_axes(box) for box in ((0.05, 0.07, 0.53, 0.86), (0.61, 0, 0.38, 1)))
    grid.colloc.plot(ax=left, relief=True, vmin=-100, vmax=100)
    left.set_title("Gravity anomalies from simulated GEOS-3 altimetry")
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for label, (west, east, south, north) in zip(
        known["label"].values, Target(known).sites.boxes, strict=True
    ):
        if west < _REGION[0] or north > _REGION[3]:
            continue
        left.fill([west, east, east, west], [south, south, north, north], fill=False, zorder=3)
        # Numbers and letters take opposite corners, since some blocks have both.
        x, y, align = (
            (west, north, ("left", "top"))
            if label.isdigit()
            else (east, south, ("right", "bottom"))
        )
        left.text(
            x, y, f" {label} ", ha=align[0], va=align[1], size="small", path_effects=halo, zorder=4
        )
    text = (
        "Block means in mGal, beside the terrestrial values\nof Rummel, Sjöberg and Rapp (1978)\n\n"
    )
    right.text(
        0, 0.5, text + "\n".join(lines), family="monospace", size=9.5, va="center", linespacing=1.6
    )
    right.axis("off")
    return figure
