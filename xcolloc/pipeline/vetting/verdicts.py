"""Which groups are refused, and why."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from xcolloc.data.conventions.trust import OVERRULE
from xcolloc.data.conventions.variables import BOUGUER
from xcolloc.errors import CollocError
from xcolloc.geometry import RADIUS, Sites, cell_numbers
from xcolloc.pipeline.vetting import slips
from xcolloc.pipeline.vetting.agreement import FEWEST_ROWS, scatter
from xcolloc.pipeline.vetting.comparison import (
    ASPECTS,
    LIKELY,
    NARROW,
    SURE,
    USUAL_MISS,
    Aspect,
    Comparison,
)
from xcolloc.pipeline.vetting.earth import FULL_FIELD, LONG_WAVES
from xcolloc.pipeline.vetting.groups import Rows
from xcolloc.pipeline.vetting.slips import LOW, Slip
from xcolloc.quantities import ANOMALY, GRAVITY_KINDS
from xcolloc.reference.smooth_heights import mean_ground
from xcolloc.reference.undulation import lowered

# The rows that stand for one group, and for all groups together.
_SAMPLE, _ALL_SAMPLES = 100, 3_000
# Assumed: a row that is so many scatters from the middle is a blunder, and tells nothing here.
_BLUNDER = 8.0
# In usual misses. Experiment (the real surveys of the tests): the least error of a group's level.
_LEAST_LEVEL_ERROR = 0.3
# In usual misses. Assumed: no gravity datum is off by more.
_GROSS = 12.0
# Log odds. Assumed: unlabelled heights from GNSS are so common that twenty to one is enough.
_FLOATS = 3.0
# So many rows of each group are searched for the border with its fellows. It is made of so many
# pairs of rows, and fewer say nothing.
_SEARCHED, _BORDER, _FEWEST_PAIRS = 2_000, 40, 10
# Metres. Assumed: under a wider group the full field must show.
_WIDE = 30e3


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

    def __init__(self, groups: Sequence[Rows], use: Use, is_second_look: bool = False) -> None:
        """A second look, at rows that were heard in other groups, seeks only the plainest slips."""
        self._is_second_look = is_second_look
        count = int(np.clip(_ALL_SAMPLES / len(groups), 30, _SAMPLE))
        self._use, self._samples = use, [sample_of(group, count) for group in groups]
        self._groups = groups
        self._hear([LONG_WAVES])
        if self._leaves_doubt():
            self._hear([LONG_WAVES, FULL_FIELD])

    def _hear(self, fields: Sequence[str]) -> None:
        self._alone = [Comparison(sample, fields) for sample in self._samples]
        self._suspicions = [self._likeliest_slip(alone) for alone in self._alone]

    def _leaves_doubt(self) -> bool:
        odds = max(odds for odds, _ in self._suspicions)
        if odds > 3 * SURE:
            return False
        are_settled = all(alone.stated["values"].gain > SURE for alone in self._alone)
        can_afford = self._use.loads_full_field or any(map(self._fellows_of, self._alone))
        if self._is_second_look:
            return odds > 0 or (self._use.loads_full_field and not are_settled)
        may_float = any(self._floats(alone, _FLOATS / 10) for alone in self._alone)
        may_float |= any(
            not c.rows.surface and bool(self._fellows_of(c))
            for c in self._alone
            if c.stated["heights"].is_borne_out
        )
        # Only the short waves tell an aircraft over the sea from a ship with its depths.
        may_be_ship = any(slips.on_the_water(alone.rows) for alone in self._alone)
        may_be_off = any(
            c.rows.is_observed_gravity
            and abs(c.stated["values"].level) > _GROSS
            and c.rows.width > _WIDE
            for c in self._alone
        )
        return (
            odds > 0 or may_float or may_be_off or (can_afford and (may_be_ship or not are_settled))
        )

    def _fellows_of(self, alone: Comparison) -> list[Comparison]:
        def sort(rows: Rows) -> tuple[bool, str]:
            is_gravity = rows.quantity in GRAVITY_KINDS
            return rows.kind == BOUGUER, "gravity" if is_gravity else rows.quantity.name

        return [c for c in self._alone if c is not alone and sort(c.rows) == sort(alone.rows)]

    def _likeliest_slip(self, alone: Comparison) -> tuple[float, Slip | None]:
        fellows = self._fellows_of(alone)
        if self._is_second_look and not _stands_out(alone, fellows):
            return -np.inf, None
        real_in = [a for a in ASPECTS if any(c.stated[a].is_borne_out for c in fellows)]
        beside = alone.beside(fellows)
        odds = [(beside.odds_of(slip, real_in), slip) for slip in self._slips(alone, real_in)]
        odds = [(shown + _prior_odds(slip, bool(real_in)), slip) for shown, slip in odds]
        return max(odds, key=lambda pair: pair[0], default=(-np.inf, None))

    @functools.cached_property
    def _wider_samples(self) -> list[Rows]:
        count = min(_SEARCHED, 10 * _SEARCHED // len(self._groups))
        return [sample_of(group, count) for group in self._groups]

    def _border(
        self, alone: Comparison, fellows: list[Comparison], share: float
    ) -> tuple[Rows, Rows]:
        """Return the group's rows that are nearest to other groups, and their neighbours there.

        No pair is farther apart than that share of the group's width.
        """
        rows, *others = (self._wider_samples[self._alone.index(c)] for c in (alone, *fellows))
        sites = Sites.join([other.sites for other in others])
        distances, nearest = KDTree(sites.vectors).query(rows.sites.vectors)
        order = np.argsort(distances, kind="stable")
        order = order[RADIUS * distances[order] < share * rows.width]
        border = order[np.sort(np.unique(nearest[order], return_index=True)[1])[:_BORDER]]
        values = np.concatenate([other.anomalies for other in others])[nearest[border]]
        theirs = replace(rows[border], sites=sites[nearest[border]], values=values)
        theirs = replace(theirs, kind=ANOMALY.name) if theirs.is_observed_gravity else theirs
        return rows[border], theirs

    def _slips(self, alone: Comparison, real_in: Sequence[Aspect]) -> Iterator[Slip]:
        rows = alone.rows
        yield from slips.slips_of_values(rows)
        for slip in () if alone.is_borne_out or self._is_second_look else slips.OF_PLACE:
            meant = slip.corrected(rows)
            if meant and (meant.width > NARROW or rows.is_observed_gravity):
                yield slip
        if rows.quantity.has_datum:
            return
        needs_heights = rows.is_observed_gravity or (self._use.needs_heights and not rows.surface)
        yield from (s for s in slips.OF_HEIGHTS if s is not slips.NO_HEIGHTS or needs_heights)
        is_ashore = np.median(mean_ground(rows.sites)) > LOW
        if rows.kind == ANOMALY.name and is_ashore and (self._use.converts or "values" in real_in):
            yield slips.ARE_BOUGUER
        if rows.kind == BOUGUER and "values" in real_in:
            yield slips.ARE_FREE_AIR

    def require_no_slip(self) -> None:
        number = int(np.argmax([odds for odds, _ in self._suspicions]))
        odds, slip = self._suspicions[number]
        if slip is not None and odds > SURE + LIKELY * self._is_second_look:
            raise self._refusal(self._alone[number], slip)
        for alone in () if self._is_second_look else self._alone:
            if offset := self._gross_offset(alone):
                raise CollocError(
                    f"The values of {alone.rows.title} follow the Earth's field, but lie "
                    f"{offset:+.0f} mGal off it. Check their base, and that their heights are "
                    f"counted from sea level. {OVERRULE}"
                )
            if slip := self._slip_at_the_border(alone):
                raise self._refusal(alone, slip)
            if self._lacks_its_fellows_heights(alone):
                raise self._refusal(alone, slips.NO_HEIGHTS)
            if self._is_denied(alone):
                raise CollocError(
                    f"The values of {alone.rows.title} do not follow the Earth's field where they "
                    "are said to lie, though those of the other groups do. Check their positions, "
                    f"and that they are of the same quantity and no residuals. {OVERRULE}"
                )

    def _refusal(self, alone: Comparison, slip: Slip) -> CollocError:
        beside = ", and by the other groups" * bool(self._fellows_of(alone))
        return CollocError(
            f"{slip.cause.format(alone.rows.title)}, to judge by the Earth's field and "
            f"ground{beside}. {slip.remedy}. {OVERRULE}"
        )

    def _gross_offset(self, alone: Comparison) -> float:
        """Return that of real gravity on land, if it is absolute or its fellows have none."""
        rows, match = alone.rows, alone.stated["values"]
        is_tied = rows.is_observed_gravity or any(
            fellow.stated["values"].is_borne_out and abs(fellow.stated["values"].level) < _GROSS / 3
            for fellow in self._fellows_of(alone)
        )
        # A cruise has a bias of its own, and a small survey may be tied to a local base.
        is_free = rows.platform == "ship" or not rows.sites.height.any() or rows.width < _WIDE
        is_gross = rows.quantity in GRAVITY_KINDS and abs(match.level) > _GROSS
        is_off = is_gross and is_tied and not is_free and match.gain > SURE
        return match.level * USUAL_MISS["mGal"] * is_off

    def _slip_at_the_border(self, alone: Comparison) -> Slip | None:
        """Where the Earth says little, as of a local survey, the nearest other rows still tell."""
        fellows = self._fellows_of(alone)
        if not fellows or alone.stated["values"].is_borne_out:
            return None
        ours, theirs = self._border(alone, fellows, share=1 / 15)
        if len(ours) < _FEWEST_PAIRS:
            return None
        stated, spread = scatter(ours.values - theirs.values), scatter(theirs.values)
        for slip in slips.slips_of_values(ours):
            steps = ours.values / slip.value_factor - theirs.values
            if np.maximum(scatter(steps), abs(np.median(steps))) < np.minimum(spread, stated) / 2:
                return slip
        return None

    def _lacks_its_fellows_heights(self, alone: Comparison) -> bool:
        rows = alone.rows
        if rows.quantity.has_datum or np.abs(rows.sites.height).max() > LOW:
            return False
        return slips.on_the_ground(rows) is not None and any(
            _stands_on_high_ground(fellow) for fellow in self._fellows_of(alone)
        )

    def _is_denied(self, alone: Comparison) -> bool:
        """Tell whether the Earth is absent from a group that is wide enough to show it."""
        if alone.rows.width < _WIDE or len(alone.rows) < 3 * FEWEST_ROWS:
            return False

        def is_rough(aspect: Aspect, least: float) -> bool:
            matches = [fellow.stated[aspect] for fellow in self._fellows_of(alone)]
            real = [match.scatter for match in matches if match.gain > 2 * SURE]
            return bool(real and alone.stated[aspect].scatter > max(3 * np.median(real), least))

        values, heights = alone.stated["values"], alone.stated["heights"]
        # Old cruises may be noisier than the field, so at sea it takes more to deny one.
        is_ashore = alone.rows.sites.height.any()
        lacks_field = values.share > 0.9 or values.gain < 0 if is_ashore else values.gain < -SURE
        lacks_ground = is_rough("heights", 1.0) and max(heights.gain, values.gain) < SURE
        return (lacks_field and is_rough("values", 2.0)) or (
            lacks_ground and is_rough("values", 1.0)
        )

    def floating(self) -> list[Rows]:
        """Return samples of the groups whose levels are off as ellipsoidal heights make them."""
        # Among many groups, one may well have such a level by chance.
        odds = _FLOATS + np.log(len(self._alone))
        return [c.rows for c in self._alone if self._floats(c, odds) or self._steps_up(c)]

    def _steps_up(self, alone: Comparison) -> bool:
        """Tell whether the group lies above its neighbours on the ground by the geoid's height.

        Gravity then steps too, and far more sharply. Since a survey may have such an offset for
        other reasons, that counts only a little.
        """
        fellows = [c for c in self._fellows_of(alone) if c.stated["heights"].is_borne_out]
        if alone.rows.surface or not (fellows and alone.stated["heights"].is_borne_out):
            return False
        ours, theirs = self._border(alone, fellows, share=1 / 8)
        if len(ours) < _FEWEST_PAIRS:
            return False
        low = replace(ours, sites=lowered(ours.sites))
        odds = {}
        for aspect in ASPECTS:
            stated, meant = (
                alone.rest(r, aspect) - alone.rest(theirs, aspect) for r in (ours, low)
            )
            step, left = np.median(stated), np.median(meant)
            error = np.hypot(1.25 * scatter(meant) / np.sqrt(len(meant)), (step - left) / 10) + 1e-9
            odds[aspect] = (
                (step**2 - left**2) / (2 * error**2) if abs(left) < 3 * error else -np.inf
            )
        if alone.rows.kind == BOUGUER or not alone.stated["values"].is_borne_out:
            return bool(odds["heights"] > 2 * LIKELY)
        return bool(odds["heights"] + min(odds["values"], _FLOATS) > _FLOATS + 2)

    def _floats(self, alone: Comparison, least_odds: float) -> bool:
        """Tell whether lowering the rows by the geoid's height explains their levels."""
        rows = alone.rows
        if rows.surface or rows.quantity not in GRAVITY_KINDS or np.median(rows.sites.height) < LOW:
            return False
        if not alone.is_borne_out:
            return False
        low = replace(rows, sites=lowered(rows.sites))
        cells = len(np.unique(cell_numbers(rows.sites.lon, rows.sites.lat, 1 / 6)))
        odds, misses = dict.fromkeys(ASPECTS, 0.0), []
        for aspect, stated in alone.stated.items():
            # Before the full field is asked, gravity on the real ground is taken to be real too.
            is_real = stated.is_borne_out or (aspect == "values" and least_odds < _FLOATS)
            if is_real and (aspect == "values" or abs(stated.level) < 4):
                # Stations keep to the valleys, so a share of the scatter never averages out.
                error = np.hypot(_LEAST_LEVEL_ERROR, stated.scatter * np.sqrt(0.3**2 + 1 / cells))
                misses.append(alone.match(low, aspect).level / error)
                odds[aspect] = ((stated.level / error) ** 2 - misses[-1] ** 2) / 2
        # Anomalies hardly depend on the heights, and may have an offset for other reasons.
        is_shown = odds["values" if rows.is_observed_gravity else "heights"] > least_odds / 2
        return bool(is_shown and sum(odds.values()) > least_odds and np.abs(misses).max() < 3)


def _stands_out(alone: Comparison, fellows: list[Comparison]) -> bool:
    """Tell whether the group misses the Earth by more than is usual, and than its best fellows."""
    for aspect in ASPECTS:
        own, *others = (
            np.hypot(c.stated[aspect].level, c.stated[aspect].scatter) for c in (alone, *fellows)
        )
        if own > max(2.0, 2 * np.quantile(others, 0.25)):
            return True
    return False


def _prior_odds(slip: Slip, has_real_fellows: bool) -> float:
    """Rows at height 0 under high ground are suspect. Some other place may well fit by chance."""
    if slip is slips.NO_HEIGHTS:
        return SURE - LIKELY
    return -LIKELY if slip.about == "place" and not has_real_fellows else 0.0


def _stands_on_high_ground(alone: Comparison) -> bool:
    sites = alone.rows.sites
    below = float(np.median(mean_ground(sites)))
    is_near = abs(np.median(sites.height) - below) < below / 4 and np.ptp(sites.height) > 0
    return below > 5 * LOW and (alone.stated["heights"].is_borne_out or bool(is_near))
