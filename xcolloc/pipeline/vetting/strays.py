"""Rows that lie far from the rest of their survey, and whether they belong there."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xcolloc.geometry import Array, chord
from xcolloc.pipeline.vetting.comparison import USUAL_MISS, Comparison
from xcolloc.pipeline.vetting.earth import LONG_WAVES, expected_values
from xcolloc.pipeline.vetting.groups import Rows
from xcolloc.pipeline.vetting.slips import MIRRORS, OF_PLACE, Slip
from xcolloc.quantities import GRAVITY_KINDS
from xcolloc.reference.smooth_heights import mean_ground, smooth_relief

_FEWEST_ROWS, _SAMPLE = 10, 300
# Assumed: a gap parts a survey if it is so many times the distance to a quarter of its rows, and
# at least so many degrees.
_GAP, _LEAST_GAP = 5.0, 0.2
# Degrees. Assumed: a base station may lie so far from its survey.
_NEAR = 2.0
# Assumed: so many rows, or this share, may have been mistyped one by one.
_FEW, _FEW_SHARE = 5, 0.02
# Metres and mGal. Assumed: no real station is so far from the ground, or from the long waves.
_OFF_THE_GROUND, _OFF_THE_FIELD = 300.0, 200.0


class MainPart:
    """The largest part of a variable's rows that no wide gap divides."""

    def __init__(self, rows: Rows) -> None:
        self._tree, self._gap = None, np.inf
        if len(rows) >= _FEWEST_ROWS:
            vectors = rows.sample(_SAMPLE).sites.vectors
            distances = cdist(vectors, vectors)
            spread = np.median(np.quantile(distances, 0.25, axis=1))
            self._gap = max(_GAP * spread, chord(_LEAST_GAP))
            parts = connected_components(distances < self._gap)[1]
            self._tree = KDTree(vectors[parts == np.argmax(np.bincount(parts))])

    def holds(self, rows: Rows, share_of_gap: float = 1.0) -> Array:
        is_inside = np.ones(len(rows), dtype=bool)
        if self._tree is not None and self._gap < 2:
            # Most rows are settled by one product, which spares a search for each.
            reach, vectors = share_of_gap * self._gap, rows.sites.vectors
            unsure = np.flatnonzero(vectors @ self._tree.data[0] < 1 - reach**2 / 2)
            is_inside[unsure] = self._tree.query(vectors[unsure], eps=0.2)[0] < reach
        return is_inside

    def slip_that_parted(self, apart: Rows) -> Slip | None:
        """Return the slip that has moved many rows out of this part, if they are not real there."""
        readings = {slip: slip.corrected(apart) for slip in OF_PLACE}
        slips = [s for s, rows in readings.items() if rows and self.holds(rows, 0.3).mean() > 0.5]
        if not slips or self.holds(apart, chord(_NEAR) / self._gap).any():
            return None
        if apart.quantity.unit not in USUAL_MISS:
            return next((slip for slip in slips if slip in MIRRORS), None)
        comparison = Comparison(apart, [LONG_WAVES])
        odds = {slip: comparison.odds_of(slip) for slip in slips}
        # A survey may well have a part 6° away, so that takes the Earth's word too.
        slips = [slip for slip in slips if slip in MIRRORS or odds[slip] > 0]
        return None if comparison.is_borne_out else max(slips, key=odds.__getitem__, default=None)

    def are_misplaced(self, apart: Rows, main: Rows) -> Array:
        """Tell which of the rows `apart` cannot be where they are. `main` is a sample of this part.

        A row is misplaced if a coordinate is 0, if another sign or order of its coordinates puts it
        in this part, or if the Earth bears this part out and denies the row.
        """
        sites = apart.sites
        is_misplaced = (sites.lon == 0) | (sites.lat == 0)
        for slip in MIRRORS:
            for row in range(len(apart)):
                mirrored = slip.corrected(apart[row : row + 1])
                is_misplaced[row] |= mirrored is not None and self.holds(mirrored, 0.3)[0]
        # Near the equator and Greenwich, such a place may well be a real one.
        is_misplaced &= ~self.holds(apart, chord(_NEAR) / self._gap) | (sites.lon == sites.lat)
        if is_misplaced.all() or apart.is_residual or apart.quantity not in GRAVITY_KINDS:
            return np.asarray(is_misplaced)
        comparison = Comparison(main, [LONG_WAVES])
        if comparison.is_borne_out and np.ptp(main.sites.height - mean_ground(main.sites)) < 5_000:
            usual = np.median(main.sites.height - mean_ground(main.sites))
            slack = _OFF_THE_GROUND + 2 * smooth_relief(sites)
            is_misplaced |= np.abs(sites.height - mean_ground(sites) - usual) > slack
        if comparison.stated["values"].is_borne_out:
            misses = np.abs(apart.anomalies - expected_values(apart, LONG_WAVES)).min(axis=0)
            is_misplaced |= misses > _OFF_THE_FIELD
        return np.asarray(is_misplaced)


def are_few(count: int, among: int) -> bool:
    return count <= max(min(_FEW, among // 5), min(_FEW_SHARE * among, 500))
