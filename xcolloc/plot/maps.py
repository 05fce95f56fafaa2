"""Maps of results, tracks of observations, and empirical covariance functions."""

from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.curves import squared
from xcolloc.data.declaring import require_variable
from xcolloc.data.metadata import error_name
from xcolloc.data.positions import Positions, own_target
from xcolloc.data.target import Target
from xcolloc.data.variables import BOUGUER, observed, unreduced
from xcolloc.errors import CollocError
from xcolloc.geometry import Array, Sites, lon_span, wrap
from xcolloc.support.figures import axes_or_new, pyplot


def plot(ds: xr.Dataset, variable: str | None = None, *, model: Any = None, ax: Any = None) -> Any:
    """Draw the Dataset and return the matplotlib Figure.

    Each observed variable gets a map, with its error beside it unless that is one number. An
    empirical covariance is drawn against distance, with `model` if one is given.

    Parameters
    ----------
    variable : draw only this one; it may be any variable with positions
    ax : draw into these axes, without the error map
    """
    if "distance" in ds.dims and "covariance" in ds:
        return _plot_empirical(ds, model, axes_or_new(ax))
    if variable is not None:
        require_variable(ds, variable)
    names = [variable] if variable else list(observed(ds)) or unreduced(ds, BOUGUER)
    if not names:
        Positions.of(ds)
        raise CollocError("Nothing to plot: no variable is declared. Name one with plot(variable).")
    if ax is not None:
        _map(ax, ds, names[0], names[0])
        return ax.figure
    # A lazy result is computed once, and not again for each map.
    ds = ds.compute()
    with_errors = [name for name in names if error_name(name) in ds and _varies(ds, name)]
    shape = len(names), 2 if with_errors else 1
    size = 5.6 * shape[1], 4.4 * shape[0]
    figure, axes = pyplot().subplots(*shape, figsize=size, squeeze=False, layout="constrained")
    for name, row in zip(names, axes, strict=True):
        _map(row[0], ds, name, name)
        if name in with_errors:
            _map(row[1], ds, error_name(name), name)
        elif with_errors:
            row[1].remove()
    return figure


def _varies(ds: xr.Dataset, name: str) -> bool:
    is_result = "ancillary_variables" in ds[name].attrs
    return is_result or bool(ds[error_name(name)].max() > ds[error_name(name)].min())


def _map(ax: Any, ds: xr.Dataset, name: str, value_name: str) -> None:
    target = Target(own_target(ds, value_name))
    values = ds.variables[name].set_dims(dict(zip(target.dims, target.shape, strict=True))).values
    sites, known = target.sites, np.isfinite(values.ravel())
    if not (known & sites.is_placed).any():
        raise CollocError(f"{name!r} is NaN everywhere, so there is nothing to plot.")
    low, high = np.percentile(values.ravel()[known], [0.5, 99.5])
    style = {"cmap": "viridis" if name == value_name else "magma_r", "vmin": low, "vmax": high}
    if name == value_name and low < 0 < high:
        style = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    lon = _continuous(sites.lon, sites.is_placed)
    if target.is_grid and min(target.shape) > 1:
        x, y, z = (
            np.moveaxis(a.reshape(target.shape), target.lon_axis, 1)
            for a in (lon, sites.lat, values)
        )
        east, north = np.argsort(x[0]), np.argsort(y[:, 0])
        drawn = ax.pcolormesh(
            x[0, east], y[north, 0], z[np.ix_(north, east)], shading="nearest", **style
        )
    elif sites.is_block.all():
        drawn = _blocks(ax, sites, lon, values.ravel(), style)
    else:
        area = float(np.clip(20_000 / known.sum(), 0.5, 40))
        drawn = ax.scatter(
            lon[known],
            sites.lat[known],
            area,
            values.ravel()[known],
            linewidths=0,
            rasterized=True,
            **style,
        )
    attrs = ds[name].attrs
    ax.figure.colorbar(drawn, ax=ax, label=attrs.get("units", ""), shrink=0.85)
    ax.set(title=attrs.get("long_name", name), xlabel="longitude (°)", ylabel="latitude (°)")
    ax.set_aspect(1 / max(np.cos(np.radians(np.nanmean(sites.lat))), 0.2))


def _continuous(lon: Array, placed: Array) -> Array:
    """Longitudes with no jump inside the data, in their own convention where that has none."""
    west, east = lon_span(lon[placed])
    if np.ptp(lon[placed]) <= east - west + 1e-6 or east - west > 340:
        return lon
    return np.asarray(wrap(lon, wrap((west + east) / 2, 90)))


def _blocks(ax: Any, sites: Sites, lon: Array, values: Array, style: dict[str, Any]) -> Any:
    from matplotlib.collections import PolyCollection

    boxes = sites.boxes
    corners = np.stack(
        [boxes[:, [0, 1, 1, 0]] + (lon - sites.lon)[:, None], boxes[:, [2, 2, 3, 3]]], axis=-1
    )
    # Small blocks go on top of large ones.
    order = np.argsort(boxes[:, 2] - boxes[:, 3], kind="stable")
    drawn = PolyCollection(
        list(corners[order]),
        array=values[order],
        cmap=style["cmap"],
        edgecolors="0.3",
        linewidths=0.4,
    )
    drawn.set_clim(style["vmin"], style["vmax"])
    ax.add_collection(drawn)
    ax.autoscale_view()
    return drawn


def _plot_empirical(ds: xr.Dataset, model: Any, ax: Any) -> Any:
    attrs, distances = ds.covariance.attrs, ds.distance.values
    ax.plot(distances, ds.covariance.values, "o", markersize=4, label="empirical")
    if model is not None:
        fine = np.linspace(0, distances.max(), 400)
        # Model functions run northward, so north is the longitudinal part and east the transverse.
        parts = {"longitudinal": ["deflection_north"], "transverse": ["deflection_east"]}
        parts |= {
            key: ["deflection_north", "deflection_east"]
            for key in ("deflection_north", "deflection_east")
        }
        first, second = (parts.get(attrs[key], [attrs[key]]) for key in ("first", "second"))
        curves = [
            model.function(a, fine, other=b, height=attrs["mean_height"])
            for a, b in zip(first, second, strict=False)
        ]
        ax.plot(fine, np.mean(curves, axis=0), label=type(model).__name__)
    ax.axhline(0, color="0.6", linewidth=0.6)
    units = attrs["first_unit"], attrs["second_unit"]
    unit = squared(units[0]) if units[0] == units[1] else " · ".join(units)
    ax.set(xlabel="distance (°)", ylabel=f"covariance ({unit})", title=attrs["long_name"])
    ax.legend()
    return ax.figure
