"""Where a ship lay on station or in port, and went on logging."""

import numpy as np

from xcolloc.data.observed.order import follows_a_track
from xcolloc.geometry import Array
from xcolloc.tracks.lines import FEWEST_ROWS

# Assumed: a ship is at rest if over so many rows it makes under this share of its usual way.
_ROWS, _AT_REST = 10, 0.1
# With fewer rows at rest than this share, the track is followed as it is.
_HIDES_THE_TRACK = 0.4


def repeats_at_rest(vectors: Array) -> Array:
    """Mark the rows of long stops, but for the first of each, if they would hide a track.

    The rows are in the order in which they were measured.
    """
    none = np.zeros(len(vectors), dtype=bool)
    if len(vectors) < 4 * FEWEST_ROWS:
        return none
    ways = np.linalg.norm(vectors[_ROWS:] - vectors[:-_ROWS], axis=1)
    is_still = ways < _AT_REST * np.quantile(ways, 0.9)
    is_repeat = np.convolve(is_still, np.append(0, np.ones(_ROWS))) > 0
    if is_repeat.mean() < _HIDES_THE_TRACK or np.sum(~is_repeat) < FEWEST_ROWS:
        return none
    # A slow or densely logged ship beside a fast one is not at rest: it goes straight on.
    is_adrift = not follows_a_track(vectors[is_repeat])
    return is_repeat if is_adrift and follows_a_track(vectors[~is_repeat], share=0.9) else none
