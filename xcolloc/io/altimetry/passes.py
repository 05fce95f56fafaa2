"""One file of an altimeter product, or of CF trajectories, as a Dataset of tracks."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.metadata import (
    SEA_SURFACE_STANDARD_NAME,
    global_attrs,
)
from xcolloc.data.conventions.units import unit_factor
from xcolloc.data.conventions.variables import observed
from xcolloc.data.observed.write_back import POINT, as_dates
from xcolloc.data.places.positions import POSITION_ATTRS, Positions, numeric
from xcolloc.ellipsoids import ELLIPSOIDS, ellipsoid_name
from xcolloc.errors import CollocError, warn
from xcolloc.io.altimetry.products import PRODUCTS, RADS, Product, subtracted_surface
from xcolloc.io.altimetry.trajectories import from_trajectories
from xcolloc.tracks.arcs import row_dimension, split_arcs

# What is taken where several variables fit and no attribute names one, the best first. SWOT's
# filter takes short waves out of the signal, and makes the noise of neighbours alike.
_USUAL = (
    r"mean_sea_surf(ace)?_(sol1|cnescls)|^(mss|sla|ssha|ssha_karin|time)$",
    "^ssha_unfiltered$",
    "^ssha_unedited$",
)


def tracks_in(
    groups: dict[str, xr.Dataset], apply_flags: bool, ellipsoid: str | None, prefer: list[str]
) -> xr.Dataset:
    """Make tracks of a file's root and its `GROUPS`. They are backed by dask if those are."""
    root = groups[""]
    variables = {
        f"{group}/{name}".lstrip("/"): v
        for group, ds in groups.items()
        for name, v in ds.variables.items()
    }
    names = list(variables)
    mission, lacks = str(root.attrs.get("mission_name")).lower(), {}
    for product in PRODUCTS if "xcolloc_format" not in root.attrs else ():
        file = _Pass(variables, root.attrs, prefer)
        needed = product.lon, product.lat, *product.parts, product.time, product.sign
        missing = [pattern for pattern in needed if not file.matching(pattern)]
        if not missing and product.mission in mission:
            return _from_product(file, product, apply_flags, ellipsoid)
        is_swath = any(variables[name].ndim == 2 for name in file.matching(product.lon))
        if missing and is_swath == product.has_swaths and set(product.parts) - set(missing):
            lacks[product.name] = [re.sub(r"\([^()]*\)\?", "", pattern) for pattern in missing]
    # A geoid model beside the anomalies is no measurement.
    has_heights = any(re.fullmatch(r"(.*/)?ssh(_\w+)?", name) for name in names) or observed(root)
    if not has_heights and any(
        re.fullmatch(r"(.*/)?(sla|ssha|adt)(_\w+)?", name) for name in names
    ):
        raise CollocError(
            "it holds sea level anomalies only. The mean sea surface, which carries the gravity "
            "signal, was subtracted and is not in the file. Use a level-2 product or SWOT's "
            "Expert files, or export the mean sea surface too."
        )
    try:
        return _from_cf(root, apply_flags, ellipsoid)
    except CollocError as error:
        if not lacks:
            raise
        name = min(lacks, key=lambda name: len(lacks[name]))
        raise CollocError(
            f"it looks like a file of {name}, but lacks {' and '.join(lacks[name])}. The height is "
            "the anomaly, which has no tides, plus the mean sea surface. Export those too."
        ) from error


@dataclass(frozen=True, eq=False)
class _Pass:
    variables: dict[str, xr.Variable]
    attrs: dict[Any, Any]
    prefer: list[str]
    swath: dict[Any, int] | None = None  # the sizes of its two dimensions

    def matching(self, pattern: str) -> list[str]:
        return [name for name in self.variables if re.fullmatch(pattern, name)]

    def read(self, path: str) -> xr.Variable:
        """Read a variable as rows. A swath's lines follow in turn, each repeating its constants."""
        variable = self.variables[path].to_base_variable()
        if self.swath:
            variable = variable.set_dims(self.swath)
        elif variable.ndim != 1:
            raise CollocError(f"{path!r} is not along one track. Only SWOT's swaths are read.")
        read = xr.Variable(POINT, variable.data.reshape(-1), variable.attrs)
        return read.chunk(-1) if any(v.chunks for v in self.variables.values()) else read

    def one(self, pattern: str, hints: str = "") -> xr.Variable:
        return self.read(self.name(pattern, hints))

    def name(self, pattern: str, hints: str = "") -> str:
        """Choose among the variables that match. `hints` may name the one that is meant."""
        names = self.matching(pattern)
        names = [n for n in names if {n, n.rpartition("/")[2]} & set(self.prefer)] or names
        words = re.findall(r"\w+", hints)
        names = [name for name in names if name.rpartition("/")[2] in words] or names
        names = [name for name in names if name == "sla"] or names
        for usual in _USUAL:
            names = [name for name in names if re.search(usual, name)] or names
        if len(names) > 1:
            raise CollocError(
                f"it has {names}, and does not say which is meant. Choose with prefer=."
            )
        return names[0]


def _height(file: _Pass, product: Product, names: list[str]) -> Any:
    for name in (name for name in product.corrections if name not in file.variables):
        raise CollocError(
            f"it lacks {name!r}, without which the heights of {product.name} are off by metres. "
            "Use the whole product, or export that variable too."
        )
    parts = {name: file.read(name) for name in (*names, *product.corrections)}
    is_empty = {name: not part.chunks and bool(part.isnull().all()) for name, part in parts.items()}
    # A pass over land has no anomalies either, and that is no fault.
    for name in (name for name in parts if is_empty[name] and not is_empty[names[0]]):
        warn(
            f"A {product.name} file gives no heights, since its {name!r} is empty. Fetch it again, "
            "or if it has another mean sea surface, choose that with prefer=."
        )
    return sum(
        numeric(part, "ssh") * unit_factor(part.attrs.get("units"), "m", "ssh")
        for part in parts.values()
    )


def _flag(file: _Pass, product: Product, anomaly: str) -> xr.Variable:
    """Combine the quality flags. A single one keeps its own bits; of several, each sets one."""
    flag = xr.zeros_like(file.read(anomaly), dtype=np.int16)
    names = [name for pattern in product.flags for name in file.matching(pattern.format(anomaly))]
    for k, name in enumerate(names):
        bits = product.bits or 0x7FFF
        raised = file.read(name).fillna(bits).astype(np.int64)
        flag = flag | (raised & bits if len(product.flags) == 1 else (raised != 0) * 2**k).astype(
            np.int16
        )
    return flag


def _hints_at_surface(file: _Pass, product: Product, anomaly: str) -> str:
    """Return a text that may name the mean sea surface that was subtracted."""
    attrs = file.variables[anomaly].attrs
    if product.name != RADS:
        return str(attrs)
    surfaces = file.matching(product.parts[1])
    if set(surfaces) & set(file.prefer):
        return ""
    return subtracted_surface(surfaces, anomaly, attrs, file.attrs)


def _from_product(
    file: _Pass, product: Product, apply_flags: bool, ellipsoid: str | None
) -> xr.Dataset:
    lon = file.variables[file.name(product.lon)]
    file = replace(file, swath=dict(lon.sizes)) if product.has_swaths and lon.ndim == 2 else file
    anomaly = file.name(product.parts[0])
    hints = _hints_at_surface(file, product, anomaly)
    names = [anomaly, *(file.name(pattern, hints) for pattern in product.parts[1:])]
    height, flag = _height(file, product, names), _flag(file, product, anomaly)
    time = file.one(product.time)
    if time.dtype.kind != "M":
        if not product.counts_days:
            raise CollocError("its times have no units that make them dates. It is corrupt.")
        since = (time + 0.5) * 86400
        time = xr.apply_ufunc(
            as_dates, since, dask="parallelized", output_dtypes=["datetime64[ns]"]
        )
    attrs = {
        "standard_name": SEA_SURFACE_STANDARD_NAME,
        "long_name": "sea surface height",
        "units": "m",
        "ellipsoid": _stated_ellipsoid(file.attrs) or ellipsoid or product.ellipsoid,
        "tide_system": "mean_tide",
    }
    variables = {
        "ssh": (POINT, (height.where(flag == 0) if apply_flags else height).data, attrs),
        "flag": (POINT, flag.data, {"long_name": "quality flag, 0 is good"}),
    }
    for name, keys in (
        ("cycle", ("cycle", "cycle_number")),
        ("pass_number", ("pass_number", "pass")),
    ):
        if rows := [key for key in keys if key in file.variables and not file.swath]:
            numbers = file.read(rows[0]).fillna(-1).astype(np.int32)
        else:
            stated = (int(file.attrs[key]) for key in keys if str(file.attrs.get(key)).isdigit())
            numbers = xr.full_like(flag, next(stated, -1), dtype=np.int32)
        variables[name] = POINT, numbers.data, {"long_name": name.replace("_", " ")}
    coords = {
        role: (POINT, file.one(getattr(product, role)).data, POSITION_ATTRS[role])
        for role in ("lon", "lat")
    }
    coords["time"] = POINT, time.data, {"standard_name": "time", "long_name": "time"}
    ds = xr.Dataset(variables, coords, global_attrs("open_tracks", {}, product=product.name))
    is_one_pass = "pass_number" in file.attrs or not product.may_join_passes
    return (
        ds.assign_coords(arc=(POINT, np.zeros(flag.size, np.int32), {"long_name": "arc"}))
        if is_one_pass
        else split_arcs(ds)
    )


def _stated_ellipsoid(attrs: dict[Any, Any]) -> str | None:
    for key in "ellipsoid_axis", "ellipsoid_semi_major_axis":
        if key in attrs:
            known = [
                n
                for n, body in ELLIPSOIDS.items()
                if abs(body.semimajor_axis - float(attrs[key])) < 0.26
            ]
            if not known:
                raise CollocError(
                    f"its ellipsoid, with an axis of {attrs[key]} m, is none of {list(ELLIPSOIDS)}."
                )
            return known[0]
    if "ellipsoid" in attrs:
        return ellipsoid_name(attrs["ellipsoid"])
    named = re.search(r"refer to the (TOPEX|WGS ?84|GRS ?80) ellipsoid", str(attrs.get("comment")))
    return ellipsoid_name(named[1]) if named else None


def _from_cf(ds: xr.Dataset, apply_flags: bool, ellipsoid: str | None) -> xr.Dataset:
    ds = from_trajectories(ds)
    layout, dim = Positions.from_dataset(ds), row_dimension(ds)
    ds = ds.drop_indexes(dim, errors="ignore").rename_dims({dim: POINT}) if dim != POINT else ds
    names = layout.roles | {
        role: name for role in ("time", "arc") if (name := getattr(layout, role))
    }
    ds = ds.rename({name: role for role, name in names.items() if name != role}).set_coords(
        list(names)
    )
    flags = [
        v
        for k, v in ds.variables.items()
        if "flag" in str(k)
        and re.search(
            r"0 is good|^good\b",
            f"{v.attrs.get('flag_meanings', '')}{v.attrs.get('long_name', '')}",
        )
        and np.ravel(v.attrs.get("flag_values", 0))[0] == 0
    ]
    for name, quantity in observed(ds).items():
        attrs, variable = dict(ds[name].attrs), ds.variables[name]
        if quantity.is_geoid and (
            stated := attrs.get("ellipsoid") or _stated_ellipsoid(ds.attrs) or ellipsoid
        ):
            attrs["ellipsoid"] = stated
        if attrs.get("standard_name") == SEA_SURFACE_STANDARD_NAME:
            attrs.setdefault("tide_system", "mean_tide")
        for flag in flags if apply_flags else ():
            variable = variable.where(flag == 0)
        ds[name] = variable.dims, variable.data, attrs
    return ds if layout.arc else split_arcs(ds)
