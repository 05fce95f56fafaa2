"""Which groups are refused, and why."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xcolloc.data.conventions.variables import BOUGUER
from xcolloc.errors import CollocError
from xcolloc.geometry import RADIUS, cell_numbers
from xcolloc.pipeline.vetting import slips
from xcolloc.pipeline.vetting.agreement import FEWEST_ROWS, scatter
from xcolloc.pipeline.vetting.comparison import ASPECTS, SURE, USUAL_MISS, Aspect, Comparison
from xcolloc.pipeline.vetting.earth import FULL_FIELD, LONG_WAVES, ground
from xcolloc.pipeline.vetting.groups import Rows
from xcolloc.pipeline.vetting.slips import LOW, Slip
from xcolloc.quantities import ANOMALY, GRAVITY_KINDS
from xcolloc.reference.undulation import undulation

# The rows that stand for one group, and for all groups together.
_SAMPLE, _ALL_SAMPLES = 100, 3_000
# Assumed: a row that is so many scatters from the middle is a blunder, and tells nothing here.
_BLUNDER = 8.0
# mGal/m.
_FREE_AIR_GRADIENT = 0.3086
# mGal and metres. Experiment (the real surveys of the tests): the least error of a group's level.
_LEAST_LEVEL_ERROR = {"values": 1.5, "heights": 15.0}
# Metres. Assumed: over a wider group the full field must show, if the group is where it says.
_WIDE = 30e3
OVERRULE = "If they are right as they are, declare them with trusted=True."


@dataclass(frozen=True)
class Use:
    """What the rows are for. A mistake that cannot reach the result is no reason to refuse them.

    `needs_heights` is false if only a map of the observed quantity is made, at no stated height.
    `converts` is whether another quantity is made from them, and `loads_full_field` whether the
    work pays for the full field anyway.
    """

    needs_heights: bool = False
    converts: bool = False
    loads_full_field: bool = False


def sample_of(group: Rows, count: int = _SAMPLE) -> Rows:
    """Return some of its rows, without blunders."""
    sample = group.sample(count)
    is_kept = np.ones(len(sample), dtype=bool)
    for series in (sample.anomalies, sample.sites.height) if len(sample) >= FEWEST_ROWS else ():
        is_kept &= np.abs(series - np.median(series)) <= _BLUNDER * (scatter(series) or np.inf)
    return sample[is_kept]


class Hearing:
    """All groups of a Dataset beside the Earth. The full field is asked only if doubt is left."""

    def __init__(self, groups: Sequence[Rows], use: Use) -> None:
        count = int(np.clip(_ALL_SAMPLES / len(groups), 30, _SAMPLE))
        self._use, self._samples = use, [sample_of(group, count) for group in groups]
        self._hear([LONG_WAVES])
        if self._leaves_doubt():
            self._hear([LONG_WAVES, FULL_FIELD])

    def _hear(self, fields: Sequence[str]) -> None:
        self._fields = fields
        self._alone = [Comparison(sample, fields) for sample in self._samples]
        self._suspicions = [self._likeliest_slip(alone) for alone in self._alone]

    def _leaves_doubt(self) -> bool:
        odds = max(odds for odds, _ in self._suspicions)
        if odds > 3 * SURE:
            return False
        are_settled = all(alone.stated["values"].gain > SURE for alone in self._alone)
        can_afford = self._use.loads_full_field or any(map(self._fellows_of, self._alone))
        may_float = any(self._floats(alone, slack=3.0) for alone in self._alone)
        return odds > 0 or may_float or (can_afford and not are_settled)

    def _fellows_of(self, alone: Comparison) -> list[Comparison]:
        def sort(rows: Rows) -> tuple[bool, str]:
            is_gravity = rows.quantity in GRAVITY_KINDS
            return rows.kind == BOUGUER, "gravity" if is_gravity else rows.quantity.name

        return [c for c in self._alone if c is not alone and sort(c.rows) == sort(alone.rows)]

    def _likeliest_slip(self, alone: Comparison) -> tuple[float, Slip | None]:
        fellows = self._fellows_of(alone)
        real_in = [a for a in ASPECTS if any(c.stated[a].is_borne_out for c in fellows)]
        beside = alone.beside(fellows)
        odds = [(beside.odds_of(slip, real_in), slip) for slip in self._slips(alone, real_in)]
        return max(odds, key=lambda pair: pair[0], default=(-np.inf, None))

    def _slips(self, alone: Comparison, real_in: Sequence[Aspect]) -> Iterator[Slip]:
        rows = alone.rows
        yield from slips.slips_of_values(rows)
        if not alone.is_borne_out:
            yield from slips.OF_PLACE
        if rows.quantity.has_datum:
            return
        needs_heights = rows.is_observed_gravity or (self._use.needs_heights and not rows.surface)
        yield from (s for s in slips.OF_HEIGHTS if s is not slips.NO_HEIGHTS or needs_heights)
        if rows.kind == ANOMALY.name and (self._use.converts or "values" in real_in):
            yield slips.ARE_BOUGUER
        if rows.kind == BOUGUER and "values" in real_in:
            yield slips.ARE_FREE_AIR

    def require_no_slip(self) -> None:
        number = int(np.argmax([odds for odds, _ in self._suspicions]))
        odds, slip = self._suspicions[number]
        if slip is not None and odds > SURE:
            raise self._refusal(self._alone[number], slip)
        for alone in self._alone:
            if self._lacks_its_fellows_heights(alone):
                raise self._refusal(alone, slips.NO_HEIGHTS)
            if self._is_denied(alone):
                raise CollocError(
                    f"The values of {alone.rows.title} do not follow the Earth's field where they "
                    "are said to lie, though those of the other groups do. Check their positions, "
                    f"and that they are of the same quantity and no residuals. {OVERRULE}"
                )

    def _refusal(self, alone: Comparison, slip: Slip) -> CollocError:
        beside = " and the other groups" * bool(self._fellows_of(alone))
        return CollocError(
            f"{slip.cause.format(alone.rows.title)}, as the Earth's known field and "
            f"ground{beside} show. {slip.remedy}. {OVERRULE}"
        )

    def _lacks_its_fellows_heights(self, alone: Comparison) -> bool:
        rows = alone.rows
        if rows.quantity.has_datum or np.abs(rows.sites.height).max() > LOW:
            return False
        return slips.on_the_ground(rows) is not None and any(
            _stands_on_high_ground(fellow) for fellow in self._fellows_of(alone)
        )

    def _is_denied(self, alone: Comparison) -> bool:
        """Tell whether the field is absent from a group that is wide enough to show it."""
        real = [c.stated["values"] for c in self._fellows_of(alone)]
        real = [match.scatter for match in real if match.gain > 2 * SURE]
        width = RADIUS * np.linalg.norm(np.ptp(alone.rows.sites.vectors, axis=0))
        if not real or width < _WIDE or len(alone.rows) < 3 * FEWEST_ROWS:
            return False
        match = alone.stated["values"]
        return bool(match.share > 0.9 and match.scatter > max(3 * np.median(real), 2.0))

    def floating(self) -> list[Rows]:
        """Return samples of the groups whose level is off by what ellipsoidal heights would cause."""
        return [alone.rows for alone in self._alone if self._floats(alone)]

    def _floats(self, alone: Comparison, slack: float = 1.0) -> bool:
        rows = alone.rows
        if rows.surface or rows.quantity.has_datum or np.median(rows.sites.height) < LOW:
            return False
        aspect: Aspect = "values" if rows.is_observed_gravity else "heights"
        if not (match := alone.stated[aspect]).is_borne_out:
            return False
        shift = float(np.median(undulation(rows.sites.lon, rows.sites.lat)))
        shift *= _FREE_AIR_GRADIENT if aspect == "values" else 1.0
        usual = USUAL_MISS["mGal" if aspect == "values" else aspect]
        cells = len(np.unique(cell_numbers(rows.sites.lon, rows.sites.lat, 1 / 6)))
        # Stations keep to the valleys, so a share of the scatter stays however many there are.
        of_scatter = usual * match.scatter * np.sqrt(0.3**2 + 1 / cells)
        error, level = np.hypot(_LEAST_LEVEL_ERROR[aspect], of_scatter), usual * match.level
        is_far_from_zero = level * np.sign(shift) > max(2.5 * error / slack, abs(shift) / 2)
        return bool(is_far_from_zero and abs(level - shift) < 2 * error)


def _stands_on_high_ground(alone: Comparison) -> bool:
    sites = alone.rows.sites
    below = float(np.median(ground(sites)))
    is_near = abs(np.median(sites.height) - below) < below / 4 and np.ptp(sites.height) > 0
    return below > 5 * LOW and (alone.stated["heights"].is_borne_out or bool(is_near))
