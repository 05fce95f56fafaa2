"""Geoid grids for other software: GTX for PROJ, and ISG 2.0."""

import datetime
import struct
from pathlib import Path
from typing import Any

import numpy as np

from xcolloc.data.conventions.metadata import SURFACE
from xcolloc.data.observed.grid import Grid
from xcolloc.geometry import Array, wrap

GTX_UNKNOWN, _ISG_UNKNOWN = -88.8888, -9999.0


def write_gtx(grid: Grid, heights: Array, path: Path) -> None:
    corner = grid.lat.centres[0], wrap(grid.lon.centres[0])
    header = struct.pack(">4d2i", *corner, grid.lat.step, grid.lon.step, *heights.shape)
    path.write_bytes(
        header + np.where(np.isnan(heights), GTX_UNKNOWN, heights).astype(">f4").tobytes()
    )


def write_isg(grid: Grid, heights: Array, attrs: dict[Any, Any], name: str, path: Path) -> None:
    """The limits are those of the nodes."""
    today, lon, lat = datetime.date.today(), grid.lon.centres, grid.lat.centres
    usual = "quasigeoid" if attrs.get("quantity") == "height_anomaly" else "geoid"
    surface = str(attrs.get(SURFACE, usual))
    words = {
        "model name": name.encode("ascii", "replace").decode(),
        "model year": today.year,
        "model type": "hybrid" if "hybrid" in surface else "gravimetric",
        "data type": "quasi-geoid" if "quasigeoid" in surface else "geoid",
        "data units": "meters",
        "data format": "grid",
        "data ordering": "N-to-S, W-to-E",
        "ref ellipsoid": attrs.get("ellipsoid", "---"),
        "ref frame": "---",
        "height datum": "---",
        "tide system": str(attrs.get("tide_system", "---")).replace("_", "-"),
        "coord type": "geodetic",
        "coord units": "deg",
        "map projection": "---",
        "EPSG code": "---",
    }
    degrees = {"lat min": lat[0], "lat max": lat[-1], "lon min": lon[0], "lon max": lon[-1]}
    degrees |= {"delta lat": grid.lat.step, "delta lon": grid.lon.step}
    numbers: dict[str, Any] = {key: f"{value:.9f}" for key, value in degrees.items()}
    numbers |= {"nrows": len(lat), "ncols": len(lon), "nodata": f"{_ISG_UNKNOWN:.4f}"}
    numbers |= {"creation date": f"{today:%d/%m/%Y}", "ISG format": "2.0"}
    header = [
        "begin_of_head " + "=" * 48,
        *(f"{key:<15}: {value}" for key, value in words.items()),
        *(f"{key:<15}= {value:>14}" for key, value in numbers.items()),
        "end_of_head " + "=" * 50,
    ]
    np.savetxt(
        path,
        np.where(np.isnan(heights), _ISG_UNKNOWN, heights)[::-1],
        "%10.4f",
        header="\n".join(header),
        comments="",
    )
