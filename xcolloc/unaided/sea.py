"""What an expert knows about altimeter passes and ship lines."""

import numpy as np

from xcolloc.data.observed.first_rows import first_rows, has_arcs, has_times, is_track
from xcolloc.data.observed.observations import Observations, Source
from xcolloc.data.observed.reading import Input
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
# Metres. A track that lies higher is on land or in the air.
_HIGHEST_DECK = 30.0


def find_arcs(choices: Choices) -> tuple[list[str], list[str]]:
    """Give passes and cruises their arcs and parameters. Returns the variables of each."""
    data = Input(choices.ds)
    firsts = {source.name: first_rows(choices.ds, source) for source in data.sources}
    heights = [s.name for s in data.sources if _is_sea_surface(s, firsts[s.name])]
    cruises = [s.name for s in data.sources if _is_cruise(s, firsts[s.name], bool(heights))]
    for name in heights + cruises:
        rows, only = firsts[name], {"variable": name} if len(data.sources) > 1 else {}
        if name in cruises and not has_arcs(rows):
            gap = 180.0 if has_times(rows) else _LONGEST_GAP_OF_A_CRUISE
            pause = _LONGEST_PAUSE_OF_A_CRUISE
            choices.split_arcs(max_gap=gap, max_time_gap=pause, at_turns=False, **only)
        elif not has_arcs(rows) and is_track(rows):
            choices.split_arcs(**only)
        elif name in heights and has_arcs(rows) and _arcs_repeat(rows):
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


def _arcs_repeat(rows: Observations | None) -> bool:
    if rows is None or not has_times(rows):
        return False
    arcs, time = rows.arcs("estimate")[1], rows.columns["time"]
    order = np.lexsort([time, arcs])
    return bool(
        np.any((np.diff(time[order]) > _LONGEST_PAUSE_OF_A_PASS) & (np.diff(arcs[order]) == 0))
    )


def _is_track_at_sea(rows: Observations | None) -> bool:
    return rows is not None and is_track(rows) and np.median(rows.sites.height) <= _HIGHEST_DECK


def _is_sea_surface(source: Source, rows: Observations | None) -> bool:
    """Geoid heights along tracks can only have come from an altimeter."""
    return source.quantity.is_geoid and (source.is_sea_surface or _is_track_at_sea(rows))


def _is_cruise(source: Source, rows: Observations | None, beside_altimetry: bool) -> bool:
    """A lattice that is stored row by row follows tracks too, but has neither times nor arcs."""
    if source.quantity not in (ANOMALY, DISTURBANCE) or not _is_track_at_sea(rows):
        return False
    return beside_altimetry or has_times(rows) or has_arcs(rows)
