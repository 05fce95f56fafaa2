"""The figures of a report. They belong to no window, so they need no display."""

from typing import Any

import numpy as np
import xarray as xr

from xcolloc.covariance.model import Model
from xcolloc.data.results.target import Target
from xcolloc.plot.covariances import model_curve, plot_empirical
from xcolloc.plot.maps import figure_of, panel_size
from xcolloc.plot.one_map import Map, Style
from xcolloc.report.checks import VariableCheck
from xcolloc.support.extras import optional

_WIDEST_RATIO = 5.0


def new_figure(**options: Any) -> Any:
    return optional("matplotlib.figure", "plot", "A report").Figure(**options)


def maps(ds: xr.Dataset, name: str) -> Any:
    return figure_of(ds, [name], Style(), new_figure)


def model_curves(model: Model) -> Any:
    kinds: list[Any] = ["covariance"]
    if hasattr(model, "degree_variances"):
        kinds.append("degree_variances")
    figure = new_figure(figsize=(5.2 * len(kinds), 3.3), layout="constrained")
    for kind, ax in zip(kinds, figure.subplots(1, len(kinds), squeeze=False)[0], strict=True):
        model.plot(kind=kind, ax=ax)
    return figure


def residual_map(ds: xr.Dataset, check: VariableCheck) -> Any:
    """Map the misses of the cross-validation, with a ring around each row weighted down."""
    target = Target(ds)
    attrs = {"long_name": f"{check.name} less its prediction", "units": check.unit}
    ds = ds.assign(miss=(target.dims, check.residuals.reshape(target.shape), attrs))
    drawn = Map(ds, check.name, "auto")
    figure = new_figure(figsize=panel_size(drawn), layout="compressed")
    ax, low = figure.subplots(), target.sites[check.is_low]
    # Blunders would take all the colours.
    end = float(np.nanpercentile(np.abs(check.residuals), 97)) or 1.0
    drawn.draw(ax, "miss", Style(cmap="RdBu_r", vmin=-end, vmax=end))
    rings = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.6, "zorder": 4}
    ax.scatter(*drawn.frame.to_map(low.lon, low.lat), 30, **rings)
    return figure


def statistics(check: VariableCheck, table: xr.Dataset | None, model: Model) -> Any:
    """Draw the misses over their stated errors, and the empirical covariance if there is one."""
    columns = 1 if table is None else 2
    figure = new_figure(figsize=(5.2 * columns, 3.4), layout="constrained")
    axes = figure.subplots(1, columns, squeeze=False)[0]
    ratios, x = check.kept_ratios, np.linspace(-_WIDEST_RATIO, _WIDEST_RATIO, 201)
    edges = x[:: 5 if len(ratios) > 300 else 10]
    axes[0].hist(ratios.clip(x[0], x[-1]), edges, density=True, color="#7aa6d6", label="found")
    axes[0].plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "k", label="if errors are true")
    axes[0].set(xlabel="miss over its stated error", ylabel="density", title="cross-validation")
    axes[0].legend(loc="upper left", fontsize="small")
    if table is not None:
        near = table.isel(distance=slice(1, 10)).dropna("distance")
        gaps = near.covariance.values - model_curve(table, model, near.mean_distance.values)
        plot_empirical(table, model, axes[1], float(gaps.mean()) if len(gaps) else 0.0)
    return figure
