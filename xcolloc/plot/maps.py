"""A figure of a Dataset: a map of each variable, with that of its error beside it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xcolloc.data.conventions.declaring import require_variable
from xcolloc.data.conventions.metadata import error_name
from xcolloc.data.conventions.variables import main_variables
from xcolloc.data.places.positions import Positions
from xcolloc.errors import CollocError, one_of
from xcolloc.plot.covariances import plot_empirical
from xcolloc.plot.frames import PROJECTIONS, Projection
from xcolloc.plot.one_map import Map, Style
from xcolloc.support.extras import axes_or_new, pyplot
from xcolloc.terrain.model import Terrain

# A page shows no more, and a large grid need not fit in memory.
_MOST_NODES_ACROSS = 2_000


def plot(
    ds: xr.Dataset,
    variable: str | None = None,
    *,
    model: Any = None,
    ax: Any = None,
    projection: Projection = "auto",
    coastlines: bool = True,
    mask: bool = True,
    relief: bool | Terrain = False,
    tracks: xr.Dataset | None = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Any:
    """Draw a map of each variable, with a map of its error beside it.

    Grids, block means and points are each drawn in their own way, and over 30,000 points as the
    mean in each pixel. Values of both signs get a scale that is white at zero. The scale leaves out
    the extreme half percent at each end, which arrows on the colour bar show. The result of
    `empirical_covariance` is drawn against distance instead. It needs the extra ``[plot]``.

    Parameters
    ----------
    variable : str, optional
        Draw only this one, which may be any variable with positions.
    model : covariance model, optional
        Its curve is drawn through an empirical covariance.
    ax : matplotlib Axes, optional
        Draw the first variable into these axes, with no map of its error. They may be cartopy's.
    projection : {"auto", "geographic", "polar"}, default "auto"
        "auto" takes the Dataset's map coordinates if it has any, a stereographic projection around
        a pole, and otherwise longitude and latitude, true to scale at the map's middle.
    coastlines : bool, default True
        Draw land and coasts, from a built-in mask with cells of 1′.
    mask : bool, default True
        Hide the values that `estimate` flagged as ``on_land`` or ``far_from_data``.
    relief : bool or Terrain, default False
        Shade a grid by its own values, or by the heights of a terrain model.
    tracks : Dataset, optional
        Observations whose positions are drawn as small dots.
    cmap : str or matplotlib Colormap, optional
        The colours of the values.
    vmin, vmax : float, optional
        The ends of their scale, in the variable's unit.

    Returns
    -------
    matplotlib.figure.Figure
        Call its ``savefig`` for a PNG or PDF file.

    Examples
    --------
    >>> import xcolloc as xc
    >>> at = xc.grid((-20, 20, 30, 60), 0.5)
    >>> geoid = xc.ReferenceField.builtin().evaluate("geoid_height", at)
    >>> geoid.colloc.plot(relief=True).savefig("geoid.png")
    """
    if ax is not None and not hasattr(ax, "pcolormesh"):
        raise CollocError(f"ax is a {type(ax).__name__}; give one matplotlib Axes.")
    if "distance" in ds.dims and "covariance" in ds:
        ax = axes_or_new(ax)
        plot_empirical(ds, model, ax)
        return ax.figure
    if not isinstance(relief, bool | Terrain):
        raise CollocError(f"relief is a {type(relief).__name__}; give True, or an xc.Terrain.")
    one_of("projection", projection, PROJECTIONS)
    tracks = None if tracks is None else checked_dataset("tracks", tracks)
    style = Style(projection, coastlines, mask, relief, tracks, cmap, vmin, vmax)
    if variable is not None:
        require_variable(ds, variable)
    names = [variable] if variable else mapped_variables(ds)
    if ax is None:
        return figure_of(ds, names, style, pyplot().figure)
    Map(for_a_page(ds), names[0], projection, ax).draw(ax, names[0], style)
    return ax.figure


def checked_dataset(name: str, given: Any) -> xr.Dataset:
    if not isinstance(given, xr.Dataset):
        raise CollocError(
            f"{name} is a {type(given).__name__}; give a Dataset, such as xc.read_table and "
            "xc.open_tracks return."
        )
    return given


def mapped_variables(ds: xr.Dataset) -> list[str]:
    names = main_variables(ds)
    if not names:
        Positions.from_dataset(ds)
        raise CollocError("Nothing to plot: no variable is declared. Name one with plot(variable).")
    return names


def for_a_page(ds: xr.Dataset) -> xr.Dataset:
    dims = Positions.from_dataset(ds).dims(ds)
    steps = {dim: -(-ds.sizes[dim] // _MOST_NODES_ACROSS) for dim in dims if len(dims) > 1}
    return ds.isel({dim: slice(None, None, step) for dim, step in steps.items() if step > 1})


def figure_of(
    ds: xr.Dataset, names: list[str], style: Style, new_figure: Callable[..., Any]
) -> Any:
    """Draw a row of maps for each variable."""
    # A lazy result is computed once, and not again for each map.
    ds = for_a_page(ds).compute()
    with_errors = [name for name in names if error_name(name) in ds and _varies(ds, name)]
    maps = [Map(ds, name, style.projection) for name in names]
    (width, height), columns = panel_size(maps[0]), 2 if with_errors else 1
    figure = new_figure(figsize=(width * columns, height * len(names)), layout="compressed")
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.1)
    axes = figure.subplots(len(names), columns, squeeze=False)
    for name, its_map, row in zip(names, maps, axes, strict=True):
        its_map.draw(row[0], name, style)
        if name in with_errors:
            its_map.draw(row[1], error_name(name), style.for_errors())
        elif with_errors:
            row[1].remove()
    return figure


def panel_size(drawn: Map) -> tuple[float, float]:
    """Return the inches for a map with its title, labels and colour bar."""
    if drawn.is_wide:
        return 6.2, max(5.3 / drawn.proportion, 1.0) + 1.6
    height = float(np.clip(4.0 / drawn.proportion, 3.0, 5.0))
    return max(height * drawn.proportion, 1.6) + 2.0, height + 0.9


def _varies(ds: xr.Dataset, name: str) -> bool:
    error, is_result = ds[error_name(name)], "ancillary_variables" in ds[name].attrs
    return bool(error.notnull().any() and (is_result or error.max() > error.min()))
