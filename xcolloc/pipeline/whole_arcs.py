"""Each row's place along its whole arc, for tasks that see only a part of the arc.

A tilt about the middle of that part would be another parameter, with another prior. Arcs may be
spread over any chunks, so their positions are first brought together, some arcs at a time.
"""

import operator
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xcolloc.data.observed.observations import Observations, groups_of, label_codes
from xcolloc.geometry import Array, as_text
from xcolloc.support.runner import Ref, Runner
from xcolloc.tracks.along_track import ArcAxis

ALONG = "along"
_ROWS_A_SHARE = 2_000_000

# The code of a quantity and the label of an arc.
Key = tuple[int, str]


def with_places_along_arcs(runner: Runner, pieces: Sequence[Ref], rows: int) -> list[Ref]:
    """Add the column `ALONG`, each row's place on its whole arc in metres, to the pieces.

    A tilt about the middle of the part that a task sees would be another parameter, with another
    prior. Arcs may be spread over any chunks, so their positions are first brought together, some
    arcs at a time.
    """
    shares = -(-rows // _ROWS_A_SHARE)
    splits = runner.map("arc-split", _by_share, [(piece, shares) for piece in pieces])
    parts = [
        runner.map("arc-part", operator.getitem, [(split, share) for split in splits])
        for share in range(shares)
    ]
    axes = runner.map("arc-axes", _axes, [(part,) for part in parts])
    return runner.map("along", _measured, [(piece, axes) for piece in pieces])


def _arcs(piece: Observations) -> Iterator[tuple[Key, Array]]:
    """Yield the key and the rows of each arc in a piece, which holds one quantity."""
    if "arc" in piece.columns:
        names, codes = label_codes(piece.columns["arc"])
        for k, rows in enumerate(groups_of(codes)):
            yield (int(piece.functionals.codes[0]), str(as_text(names[k : k + 1])[0])), rows


def _times(piece: Observations) -> Array:
    return piece.columns.get("time", np.full(len(piece), np.nan))


def _by_share(piece: Observations, shares: int) -> list[dict[Key, Array]]:
    split: list[dict[Key, Array]] = [{} for _ in range(shares)]
    places = np.column_stack([piece.sites.vectors, _times(piece)])
    for key, rows in _arcs(piece):
        split[zlib.crc32(key[1].encode()) % shares][key] = places[rows]
    return split


def _axes(parts: list[dict[Key, Array]]) -> dict[Key, ArcAxis]:
    arcs: dict[Key, list[Array]] = {}
    for part in parts:
        for key, places in part.items():
            arcs.setdefault(key, []).append(places)
    whole = {key: np.vstack(arrays) for key, arrays in arcs.items()}
    return {
        key: ArcAxis.from_positions(places[:, :3], places[:, 3]) for key, places in whole.items()
    }


def _measured(piece: Observations, shares: list[dict[Key, Any]]) -> Observations:
    along, time = np.zeros(len(piece)), _times(piece)
    for key, rows in _arcs(piece):
        axis = next(share[key] for share in shares if key in share)
        along[rows] = axis(piece.sites.vectors[rows], time[rows])
    return replace(piece, columns=piece.columns | {ALONG: along})
