"""The parts of a report that need only the result."""

from typing import Any

import numpy as np
import xarray as xr

from xcolloc.auto.plan import NOISE
from xcolloc.covariance.model import Model
from xcolloc.data.conventions.metadata import CHECK, MODEL, description_in, error_name
from xcolloc.data.conventions.reduction import DESCRIBED
from xcolloc.data.conventions.variables import observed
from xcolloc.data.results.target import Target
from xcolloc.geometry import lon_span
from xcolloc.pipeline.records import CALL, WARNINGS
from xcolloc.pipeline.step import PLAN
from xcolloc.plot.frames import degree_label
from xcolloc.plot.maps import mapped_variables
from xcolloc.report import pictures
from xcolloc.report.markup import Html, joined, picture, table, tag
from xcolloc.support.printing import worded

# The attribute in which a command hands over its own line.
COMMAND = "command"
_SHOWN_ELSEWHERE = (CALL, COMMAND, WARNINGS, NOISE, PLAN, CHECK, "choices", "same_as")
_MOST_BENCHMARKS_LISTED = 10
_FLAGS = {
    "far_from_data": "are far from any observation, and hold little more than the reference field",
    "on_land": "are on land, where data from the sea say little",
    "thinned_count": "are in tiles that had to merge some distant observations",
}


def subtitle(result: xr.Dataset, sizes: str) -> Html:
    sites = Target(result).sites
    lon, lat = sites.lon[sites.is_placed], sites.lat[sites.is_placed]
    west, east = (degree_label(round(edge * 60) / 60, "EW") for edge in lon_span(lon))
    south, north = (degree_label(round(edge * 60) / 60, "NS") for edge in (lat.min(), lat.max()))
    made = [str(result.attrs[key]) for key in ("method", "source") if key in result.attrs]
    return tag(
        "p", "; ".join([f"{sizes} positions", f"{west} to {east}, {south} to {north}", *made])
    )


def findings(result: xr.Dataset, later_warnings: list[str]) -> list[Html]:
    messages = dict.fromkeys(
        [*str(result.attrs.get(WARNINGS, "")).splitlines(), *map(worded, later_warnings)]
    )
    paragraphs = [tag("p", tag("b", "Warning."), message, kind="doubt") for message in messages]
    if not messages and CALL in result.attrs:
        paragraphs.append(tag("p", "No warning was recorded.", kind="good"))
    for line in str(result.attrs.get(CHECK, "")).splitlines():
        paragraphs.append(tag("p", tag("b", "Check:"), line.removeprefix("check: "), kind="note"))
    for name, meaning in _FLAGS.items():
        if name in result and (share := float((result[name] > 0).mean())):
            paragraphs.append(
                tag("p", f"{percent(share)} of the positions {meaning}.", kind="note")
            )
    for name in mapped_variables(result):
        if comment := result[name].attrs.get("comment"):
            paragraphs.append(tag("p", f"{name}: {comment}", kind="note"))
        if error_name(name) not in result:
            paragraphs.append(tag("p", f"{name} has no errors.", kind="note"))
    return paragraphs


def percent(share: float) -> str:
    return f"{100 * share:.{0 if share > 0.095 else 1 if share > 0.00095 else 3}f}%"


def values(result: xr.Dataset) -> Html:
    rows, drawn = [], []
    is_sound: Any = True
    for flag in ("far_from_data", "on_land"):
        is_sound = is_sound & (result[flag] == 0) if flag in result else is_sound
    for name in mapped_variables(result):
        for shown in (shown for shown in (name, error_name(name)) if shown in result):
            known = result[shown].where(is_sound).values
            known = known[np.isfinite(known)]
            spread = np.percentile(known, [0, 50, 100]) if len(known) else [np.nan] * 3
            unit = result[shown].attrs.get("units", getattr(observed(result).get(name), "unit", ""))
            rows.append([shown, unit, *(f"{number:.4g}" for number in spread)])
        if result[name].notnull().any():
            drawn.append(picture(pictures.maps(result, name), f"Maps of {name} and its error"))
    heads = "Variable", "Unit", "Least", "Median", "Greatest"
    note = [] if is_sound is True else [tag("p", "The table leaves out the flagged positions.")]
    return joined(tag("h2", "Values and errors"), *drawn, table(rows, heads), *note)


def benchmarks(result: xr.Dataset) -> Html:
    if "benchmark_residual" not in result:
        return Html()
    columns = [result[f"benchmark_{name}"].values for name in ("lon", "lat", "misfit", "residual")]
    worst = np.argsort(-np.nan_to_num(np.abs(columns[3])))[:_MOST_BENCHMARKS_LISTED]
    rows = [
        [*(f"{column[k]:.3f}" for column in columns), "yes" * bool(result.benchmark_blunder[k])]
        for k in worst
    ]
    text = (
        f"The surface was fitted to {result.attrs['benchmarks_used']:,} benchmarks. It misses one "
        f"that is left out by {result.attrs['leave_one_out_rms']:.3f} m rms. The worst are:"
    )
    heads = "Longitude", "Latitude", "Before the fit (m)", "Left out (m)", "Blunder"
    return joined(tag("h2", "Fit to levelling"), tag("p", text), table(rows, heads))


def choices(result: xr.Dataset) -> Html:
    lines = str(result.attrs.get("choices", "")).splitlines()
    if not lines:
        return Html()
    return joined(
        tag("h2", "What estimate chose"), table(line.partition(": ")[::2] for line in lines)
    )


def model(result: xr.Dataset, used: Model | None) -> Html:
    if used is None:
        return joined(tag("h2", "Covariance model"), tag("p", "The result records none."))
    rows = [
        ("model", repr(used)),
        ("origin", (description_in(result, MODEL) or {}).get("origin", "given")),
    ]
    rows.append(("correlation length", f"{used.correlation_length / 1e3:.3g} km"))
    drawn = picture(pictures.model_curves(used), "The covariance function and degree variances")
    return joined(tag("h2", "Covariance model"), table(rows), drawn)


def repetition(result: xr.Dataset) -> Html:
    parts = [tag("pre", result.attrs[COMMAND])] if COMMAND in result.attrs else []
    if CALL in result.attrs:
        parts += [
            tag("p", "In Python, where ds holds the observations and result is this result:"),
            tag(
                "pre",
                "at = result.coords.to_dataset()\n" * ("at=at" in str(result.attrs[CALL])),
                result.attrs[CALL],
            ),
        ]
    if "same_as" in result.attrs:
        parts += [
            tag("p", "These steps give the same values with nothing left to choose or fit:"),
            tag("pre", result.attrs["same_as"]),
        ]
    unknown = tag("p", "The result does not record its call. Its settings are listed below.")
    return joined(tag("h2", "To repeat it"), *(parts or [unknown]))


def metadata(result: xr.Dataset) -> Html:
    groups = {"Settings": {k: v for k, v in result.attrs.items() if k not in _SHOWN_ELSEWHERE}}
    groups |= {
        kind.noun.capitalize(): description_in(result, kind.coordinate) or {} for kind in DESCRIBED
    }
    parts = [
        joined(tag("h3", title), table((key, _short(value)) for key, value in attrs.items()))
        for title, attrs in groups.items()
        if attrs
    ]
    return tag(
        "details", tag("summary", "All settings, the reference field and the terrain"), *parts
    )


def _short(value: Any) -> str:
    return f"{len(value)} values" if isinstance(value, np.ndarray) else str(value)
