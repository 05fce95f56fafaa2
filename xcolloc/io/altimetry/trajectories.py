"""CF trajectories: ragged arrays to rows with an arc label, and back."""

import numpy as np
import xarray as xr

from xcolloc.data.observed.observations import groups_of
from xcolloc.data.places.positions import POSITION_ATTRS, Positions
from xcolloc.errors import CollocError
from xcolloc.tracks.arcs import arc_codes, row_dimension


def _with(ds: xr.Dataset, key: str) -> str | None:
    return next(
        (str(name) for name, variable in ds.variables.items() if key in variable.attrs), None
    )


def from_trajectories(ds: xr.Dataset) -> xr.Dataset:
    """Turn contiguous, indexed, two-dimensional or single trajectories into labelled rows."""
    label, counts, index = (
        _with(ds, key) for key in ("cf_role", "sample_dimension", "instance_dimension")
    )
    lon = ds.variables[Positions.from_dataset(ds).lon]
    if counts:
        feature, rows = ds[counts].dims[0], ds[counts].attrs["sample_dimension"]
        sizes = ds[counts].fillna(0).values.astype(int)
        if sizes.min(initial=0) < 0 or sizes.sum() != ds.sizes.get(rows):
            raise CollocError(
                f"the counts in {counts!r} do not add up to the length of {rows!r}. It is corrupt."
            )
        owners = np.repeat(np.arange(len(sizes)), sizes)
    elif index:
        feature, rows = ds[index].attrs["instance_dimension"], ds[index].dims[0]
        ds = ds.isel({rows: ds[index].notnull().values})
        owners = ds[index].values.astype(int)
        if not np.all((owners >= 0) & (owners < ds.sizes.get(feature, 0))):
            raise CollocError(f"{index!r} points outside the dimension {feature!r}. It is corrupt.")
    elif label and lon.ndim == 2 and ds[label].ndim == 1:
        ds = ds.assign_coords(arc=ds[label].variable.to_base_variable()).drop_vars(
            [label] if label != "arc" else []
        )
        ds = ds.stack(point=(ds["arc"].dims[0], ...), create_index=False)
        ds = ds.isel(point=ds[Positions.from_dataset(ds).lon].notnull().values)
        return _unlabelled(ds, "arc")
    elif label and ds[label].size == 1:
        arc = np.full(lon.size, ds[label].values.item())
        return _unlabelled(
            ds.drop_vars(label).squeeze().assign_coords(arc=(lon.squeeze().dims, arc)), "arc"
        )
    else:
        return ds
    names = ds[label].values if label else np.arange(ds.sizes[feature])
    ds = ds.drop_vars([name for name in (label, counts, index) if name])
    if feature in ds.dims:
        ds = ds.drop_indexes(feature, errors="ignore").isel({feature: xr.Variable(rows, owners)})
    return _unlabelled(ds.assign_coords(arc=(rows, names[owners])), "arc")


def _unlabelled(ds: xr.Dataset, arc: str) -> xr.Dataset:
    labels = ds[arc].values
    out = ds.assign_coords(
        {
            arc: (
                ds[arc].dims,
                labels.astype(str) if labels.dtype.kind in "SOT" else labels,
                {"long_name": "arc"},
            )
        }
    )
    out.attrs = {key: value for key, value in ds.attrs.items() if key != "featureType"}
    return out


def as_trajectories(ds: xr.Dataset) -> xr.Dataset:
    """Turn tracks with arcs and dates into a contiguous ragged array. Leave others alone."""
    if _with(ds, "cf_role"):
        return ds
    layout = Positions.from_dataset(ds)
    if not (
        layout.arc
        and layout.time
        and ds[layout.time].dtype.kind == "M"
        and len(layout.dims(ds)) == 1
    ):
        return ds
    dim, arcs = row_dimension(ds), groups_of(arc_codes(ds, "A trajectory file") + 1)
    order, times = np.concatenate(arcs), ds[layout.time].values
    order = (
        np.concatenate([rows[np.argsort(times[rows], kind="stable")] for rows in arcs])
        if times.ndim
        else order
    )
    labels = np.broadcast_to(ds[layout.arc].values, ds.sizes[dim])[[rows[0] for rows in arcs]]
    out = ds.drop_vars(layout.arc).set_coords([*layout.roles.values(), layout.time])
    out = out if np.all(np.diff(order) == 1) else out.isel({dim: order})
    if dim in out.coords:
        # A coordinate of the rows' own dimension would have to be monotonic.
        out = out.drop_indexes(dim, errors="ignore").rename_dims({dim: "obs"})
    out = out.copy()
    for role, name in layout.roles.items():
        out.variables[name].attrs = POSITION_ATTRS[role] | out.variables[name].attrs
    out.variables[layout.time].attrs = {"standard_name": "time", "long_name": "time"} | ds[
        layout.time
    ].attrs
    sizes = np.array([len(rows) for rows in arcs], dtype=np.int32)
    out["row_size"] = (
        "trajectory",
        sizes,
        {"long_name": "rows of the arc", "sample_dimension": row_dimension(out)},
    )
    out["arc"] = "trajectory", labels, {"long_name": "arc", "cf_role": "trajectory_id"}
    return out.assign_attrs(featureType="trajectory")
