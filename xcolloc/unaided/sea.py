"""What an expert knows about altimeter passes and ship lines."""

import numpy as np
import xarray as xr

from xcolloc.data.arc_labels import follows_a_track
from xcolloc.data.observations import Observations, Source, label_codes
from xcolloc.data.reading import Input
from xcolloc.geometry import Array
from xcolloc.pipeline.parameters import ArcBias, Bias
from xcolloc.quantities import ANOMALY, DISTURBANCE, GEOID
from xcolloc.unaided.choices import Choices

# mGal. Cruises of the archives differ by about 22 mGal where they cross (Wessel and Watts 1988).
_CRUISE_BIAS = 15.0
# Seconds. No pass lasts longer, and a cruise that pauses for a day has been to port.
_LONGEST_PAUSE_OF_A_PASS, _LONGEST_PAUSE_OF_A_CRUISE = 3_600.0, 86_400.0
# Degrees between two rows of a ship that has no times.
_LONGEST_GAP_OF_A_CRUISE = 2.0
_ROWS_TO_LOOK_AT = 20_000


def find_arcs(choices: Choices) -> tuple[list[str], list[str]]:
    """Give passes and cruises their arcs and parameters. Returns the variables of each."""
    data = Input(choices.ds)
    firsts = {source.name: _first_rows(choices.ds, source) for source in data.sources}
    heights = [s.name for s in data.sources if _is_sea_surface(s, firsts[s.name])]
    cruises = [s.name for s in data.sources if _is_cruise(s, firsts[s.name], bool(heights))]
    for name in heights + cruises:
        rows, only = firsts[name], {"variable": name} if len(data.sources) > 1 else {}
        if name in cruises and not _has_arcs(rows):
            gap = 180.0 if _has_times(rows) else _LONGEST_GAP_OF_A_CRUISE
            pause = _LONGEST_PAUSE_OF_A_CRUISE
            choices.split_arcs(max_gap=gap, max_time_gap=pause, at_turns=False, **only)
        elif not _has_arcs(rows) and _is_track(rows):
            choices.split_arcs(**only)
        elif name in heights and _has_arcs(rows) and _arcs_repeat(rows):
            # Labels such as the pass number come again in each cycle, with another sea level.
            pause = _LONGEST_PAUSE_OF_A_PASS
            choices.split_arcs(max_gap=180.0, max_time_gap=pause, at_turns=False, **only)
    for quantity in {s.quantity.name: None for s in data.sources if s.name in cruises}:
        choices.parameters.append(ArcBias(quantity, sigma=_CRUISE_BIAS))
    if cruises:
        choices.say("ship", f"a bias for each cruise of {', '.join(cruises)}")
    return heights, cruises


def take_up_offset(choices: Choices) -> None:
    choices.parameters.append(Bias(GEOID.name))


def dynamic_topography(max_degree: int) -> Array:
    """What the mean sea level adds to the geoid, as gravity degree variances in mGal².

    It has an rms of about 0.7 m, most of it in the lowest degrees. Degree 0 is an offset of 2 m,
    which also covers a wrong ellipsoid and the zero-degree term.
    """
    n = np.arange(max_degree + 1.0)
    heights = np.where(n == 0, 4.0, 0.3 * (2 / np.maximum(n, 2)) ** 2.5)
    return np.asarray(heights * ANOMALY.power(n) / GEOID.power(n))


def has_arcs(ds: xr.Dataset, source: Source) -> bool:
    return _has_arcs(_first_rows(ds, source))


def _first_rows(ds: xr.Dataset, source: Source) -> Observations | None:
    """The variable's first usable rows, as stored. None for a grid."""
    values = ds.variables[source.name]
    if values.ndim != 1:
        return None
    rows = np.flatnonzero(values.notnull().values)[:_ROWS_TO_LOOK_AT]
    if not len(rows) or source.noise_matrix is not None:
        return None
    span = ds.isel({values.dims[0]: slice(rows[0], rows[-1] + 1)})
    observations = Input(span, [source.name]).load(keep_all=True)
    return observations[np.isfinite(observations.values) & observations.sites.is_placed]


def _has_arcs(rows: Observations | None) -> bool:
    return (
        rows is not None
        and "arc" in rows.columns
        and bool(len(label_codes(rows.columns["arc"])[0]))
    )


def _has_times(rows: Observations | None) -> bool:
    return rows is not None and bool(np.isfinite(rows.columns.get("time", np.nan)).any())


def _is_track(rows: Observations | None) -> bool:
    if rows is None or rows.sites.is_block.any():
        return False
    keys = [rows.columns["time"]] if _has_times(rows) else []
    keys += [rows.arcs("estimate")[1]] if _has_arcs(rows) else []
    return follows_a_track(rows.sites.vectors[np.lexsort(keys) if keys else slice(None)])


def _arcs_repeat(rows: Observations | None) -> bool:
    if rows is None or not _has_times(rows):
        return False
    arcs, time = rows.arcs("estimate")[1], rows.columns["time"]
    order = np.lexsort([time, arcs])
    return bool(
        np.any((np.diff(time[order]) > _LONGEST_PAUSE_OF_A_PASS) & (np.diff(arcs[order]) == 0))
    )


def _is_sea_surface(source: Source, rows: Observations | None) -> bool:
    """Geoid heights along tracks can only have come from an altimeter."""
    return source.quantity.is_geoid and (source.is_sea_surface or _is_track(rows))


def _is_cruise(source: Source, rows: Observations | None, beside_altimetry: bool) -> bool:
    """A lattice that is stored row by row follows tracks too, but has neither times nor arcs."""
    if source.quantity not in (ANOMALY, DISTURBANCE) or rows is None or not _is_track(rows):
        return False
    return beside_altimetry or _has_times(rows) or _has_arcs(rows)
