"""Which observed heights are on the geoid where that is not the quasigeoid."""

from typing import Any

from xcolloc.data.observed.observations import Source
from xcolloc.data.observed.reading import Input
from xcolloc.geometry import HIGHEST_TERRAIN
from xcolloc.quantities import GEOID

# Metres. Under lower ground the two surfaces part by less than a centimetre.
HIGH_GROUND = 300.0


def is_on_geoid(source: Source) -> bool:
    """Tell whether heights are on the geoid, by their label or else their quantity's name."""
    usual = "geoid" if source.quantity == GEOID else "quasigeoid"
    return source.quantity.is_geoid and (source.surface or usual).removeprefix("hybrid ") == "geoid"


def geoid_benchmarks(data: Input) -> list[str]:
    """Name the variables of geoid heights with rows on high ground. Lazy ones are not read."""
    names = [source.name for source in data.sources if _may_be_benchmarks(source)]
    if not names or data.heights is None or data.is_lazy:
        return []
    are_high = is_high(data.heights.squeeze())
    return [name for name in names if (data.dataset.variables[name].notnull() & are_high).any()]


def _may_be_benchmarks(source: Source) -> bool:
    return is_on_geoid(source) and not source.is_sea_surface


def is_high(heights: Any) -> Any:
    return (heights > HIGH_GROUND) & (heights < HIGHEST_TERRAIN)
