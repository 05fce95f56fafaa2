"""Which surface an estimator's geoid heights are on, and at what level, by what was observed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xcolloc.data.conventions.surfaces import (
    HEIGHT_SYSTEM,
    MEAN_SEA_SURFACE,
    OBSERVED_TIDES,
    OF_BENCHMARKS,
    TOPOGRAPHY_OFFSET,
    UNSTATED,
)
from xcolloc.data.observed.benchmarks import is_high, is_on_geoid
from xcolloc.data.observed.observations import Observations, Source
from xcolloc.data.results.request import Labels
from xcolloc.ellipsoids import DEFAULT_ELLIPSOID
from xcolloc.pipeline.parameters import Parameters
from xcolloc.reference.smooth_heights import smooth_heights

_NO_LEVEL = "none, since the offset of the sea surface was taken out"


def with_surface(labels: Labels, sources: Sequence[Source], parameters: Parameters) -> Labels:
    """Return the labels with what observed heights make of the result's surface and level."""
    heights = [source for source in sources if source.quantity.is_geoid]
    keeps_their_level = bool(heights) and not parameters.take_out_level_of_heights
    if any(source.surface == MEAN_SEA_SURFACE for source in sources):
        level = {} if keeps_their_level else {HEIGHT_SYSTEM: _NO_LEVEL}
        return replace(labels, is_sea_surface=True, level=level)
    if not keeps_their_level:
        return labels
    benchmarks = [source for source in heights if source.level is None]
    return replace(labels, level=_level_after((benchmarks or heights)[0], labels))


def _level_after(source: Source, labels: Labels) -> dict[str, Any]:
    level = {HEIGHT_SYSTEM: OF_BENCHMARKS} if source.level is None else dict(source.level)
    level.pop(TOPOGRAPHY_OFFSET, None)
    level.setdefault(OBSERVED_TIDES, source.tide_system or UNSTATED)
    # Heights that name no ellipsoid were not converted, and those from GNSS are not on this one.
    is_on_topex = labels.datum is not None and labels.datum.ellipsoid == "TOPEX"
    if HEIGHT_SYSTEM in level and source.ellipsoid is None and is_on_topex:
        level["ellipsoid"] = DEFAULT_ELLIPSOID
    return level


def are_on_geoid_under_mountains(observations: Observations) -> bool:
    """Tell whether some rows are geoid heights of high ground, even if they give no heights."""
    for source, rows in observations.by_source():
        sites = observations.sites[rows]
        if is_on_geoid(source) and source.dynamic_topography is None:
            heights = sites.height if np.any(sites.height) else smooth_heights(sites)
            if is_high(heights).any():
                return True
    return False
