"""Geoid grids for other software: GTX for PROJ, and ISG 2.0."""

import datetime
import re
import struct
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from xcolloc.data.conventions.metadata import SURFACE
from xcolloc.data.conventions.surfaces import HEIGHT_SYSTEM, OF_BENCHMARKS, W0
from xcolloc.data.observed.grid import Grid
from xcolloc.errors import warn
from xcolloc.geometry import Array, wrap
from xcolloc.pipeline.height_systems import NOT_NATIONAL
from xcolloc.support.files import atomic

GTX_UNKNOWN, _ISG_UNKNOWN = -88.8888, -9999.0
_RECORDED = SURFACE, "ellipsoid", "tide_system", HEIGHT_SYSTEM, W0
_CHECKSUM = "xcolloc_crc32"


def write_gtx(grid: Grid, heights: Array, path: Path) -> None:
    corner = grid.lat.centres[0], wrap(grid.lon.centres[0])
    header = struct.pack(">4d2i", *corner, grid.lat.step, grid.lon.step, *heights.shape)
    path.write_bytes(
        header + np.where(np.isnan(heights), GTX_UNKNOWN, heights).astype(">f4").tobytes()
    )


def _sidecar(gtx: Path) -> Path:
    return gtx.with_name(f"{gtx.name}.aux.xml")


def _items_beside(gtx: Path) -> dict[str, str]:
    try:
        items = ElementTree.parse(_sidecar(gtx)).findall("Metadata/MDI")
    except (OSError, ElementTree.ParseError):
        return {}
    return {item.get("key", ""): item.text or "" for item in items}


def describe_gtx(gtx: Path, attrs: dict[Any, Any]) -> None:
    """Record the datum beside the file, where GDAL keeps what a format has no place for.

    A sidecar of another program is left alone.
    """
    is_ours = _CHECKSUM in _items_beside(gtx)
    has_labels = HEIGHT_SYSTEM in attrs or attrs.get(SURFACE, "geoid") != "geoid"
    if not is_ours and (_sidecar(gtx).exists() or not has_labels):
        if has_labels:
            warn(
                f"{_sidecar(gtx).name} is another program's and is kept, so {gtx.name} does not "
                "say which heights it gives. Remove that file, or write a GeoTIFF."
            )
        return
    items = {key: attrs[key] for key in _RECORDED if key in attrs}
    root = ElementTree.Element("PAMDataset")
    metadata = ElementTree.SubElement(root, "Metadata")
    for key, value in (items | {_CHECKSUM: zlib.crc32(gtx.read_bytes())}).items():
        ElementTree.SubElement(metadata, "MDI", key=key).text = str(value)
    ElementTree.indent(root)
    with atomic(_sidecar(gtx)) as temporary:
        ElementTree.ElementTree(root).write(temporary)


def gtx_description(gtx: Path, contents: bytes) -> dict[str, Any]:
    """Return what `describe_gtx` recorded, unless that was for another file of this name."""
    items = _items_beside(gtx)
    if items.get(_CHECKSUM) != str(zlib.crc32(contents)):
        return {}
    return {
        key: float(items[key]) if key == W0 else items[key] for key in _RECORDED if key in items
    }


def isg_height_system(height_datum: str) -> dict[str, Any]:
    """Return the attributes for that entry of an ISG header."""
    if not height_datum.strip("- "):
        return {}
    w0 = re.match(r"global \(W0 (\d+\.\d+)\)", height_datum)
    return {HEIGHT_SYSTEM: height_datum} | ({W0: float(w0[1])} if w0 else {})


def write_isg(grid: Grid, heights: Array, attrs: dict[Any, Any], name: str, path: Path) -> None:
    """Write an ISG 2.0 grid, whose limits are those of the nodes."""
    today, lon, lat = datetime.date.today(), grid.lon.centres, grid.lat.centres
    usual = "quasigeoid" if attrs.get("quantity") == "height_anomaly" else "geoid"
    surface = str(attrs.get(SURFACE, usual))
    system = str(attrs.get(HEIGHT_SYSTEM, "---"))
    is_fitted = system == OF_BENCHMARKS or "hybrid" in surface
    words = {
        "model name": name.encode("ascii", "replace").decode(),
        "model year": today.year,
        "model type": "hybrid" if is_fitted else "gravimetric" if NOT_NATIONAL in system else "---",
        "data type": "quasi-geoid" if "quasigeoid" in surface else "geoid",
        "data units": "meters",
        "data format": "grid",
        "data ordering": "N-to-S, W-to-E",
        "ref ellipsoid": attrs.get("ellipsoid", "---"),
        "ref frame": "---",
        "height datum": system.encode("ascii", "replace").decode(),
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
