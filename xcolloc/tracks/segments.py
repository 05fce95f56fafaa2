"""Arcs as evenly spaced series, which is what a filter needs."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xcolloc.data.observed.observations import Observations
from xcolloc.geometry import Array, normalised, separation
from xcolloc.tracks.along_track import ordered_arcs, typical_step

# In median steps: shorter gaps are bridged, and longer ones end a segment.
_BRIDGED = 4.5
_UNEVEN = 0.15
FEWEST_SAMPLES = 8


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch of an arc as an evenly spaced series, which is what a filter needs.

    `resampling` turns the samples `rows` into values at the `nodes`, `spacing` degrees apart.
    """

    rows: Array
    nodes: Array
    spacing: float
    resampling: sparse.csr_array

    def extended(self, count: int) -> Array:
        """Return the nodes, and `count` more at each end along the great circle that it follows."""
        angles = np.radians(self.spacing) * np.arange(1, count + 1)[:, None]
        ends = []
        for nodes in self.nodes, self.nodes[::-1]:
            back = nodes[min(len(nodes) - 1, 5)] - nodes[0]
            outward = -normalised(back - (back @ nodes[0]) * nodes[0])
            ends.append(np.cos(angles) * nodes[0] + np.sin(angles) * outward)
        return np.vstack([ends[0][::-1], self.nodes, ends[1]])


def _interpolation(wanted: Array, known: Array) -> sparse.csr_array:
    """Build the matrix that interpolates linearly from the rising places `known` to `wanted`."""
    lower = np.clip(np.searchsorted(known, wanted, side="right") - 1, 0, len(known) - 2)
    steps = known[lower + 1] - known[lower]
    share = np.clip((wanted - known[lower]) / np.where(steps > 0, steps, 1.0), 0, 1)
    pointers = 2 * np.arange(len(wanted) + 1)
    entries = (
        np.column_stack([1 - share, share]).ravel(),
        np.column_stack([lower, lower + 1]).ravel(),
        pointers,
    )
    return sparse.csr_array(entries, shape=(len(wanted), len(known)))


def segments_of(observations: Observations) -> tuple[list[Segment], dict[str, int]]:
    """Cut the arcs into segments. Return them, and counts of what had to be done."""
    counts = dict.fromkeys(
        ("segments_used", "segments_too_short", "segments_resampled", "gaps_bridged", "gaps_split"),
        0,
    )
    segments, vectors = [], observations.sites.vectors
    for arc in ordered_arcs(observations, "The Fourier method"):
        steps = separation(vectors[arc[1:]], vectors[arc[:-1]])
        typical = typical_step(steps)
        cuts = np.flatnonzero(steps > _BRIDGED * typical) + 1
        counts["gaps_split"] += len(cuts)
        for first, stop in zip(np.append(0, cuts), np.append(cuts, len(arc)), strict=True):
            ratios = steps[first : stop - 1] / typical
            if stop - first < FEWEST_SAMPLES or ratios.sum() < FEWEST_SAMPLES / 2:
                counts["segments_too_short"] += 1
                continue
            # Samples that are nearly even are kept as nodes, since interpolation would smooth them.
            is_even = np.all((np.abs(ratios - np.round(ratios)) < _UNEVEN) & (ratios > 0.5))
            slots = np.round(ratios) if is_even else ratios * round(ratios.sum()) / ratios.sum()
            places, rows = np.append(0, np.cumsum(slots)), arc[first:stop]
            resampling = _interpolation(np.arange(round(places[-1]) + 1.0), places)
            spacing = ratios.sum() * typical / places[-1]
            segments.append(
                Segment(rows, normalised(resampling @ vectors[rows]), spacing, resampling)
            )
            counts["segments_resampled"] += int(not is_even)
            counts["gaps_bridged"] += int(np.sum(ratios > 1.5))
    return segments, counts | {"segments_used": len(segments)}
