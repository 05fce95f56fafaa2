"""What is known of the errors of each kind of data before any row is seen.

A *group* is a pass, line, cruise, flight, survey or file. Each has an offset and a noise, and the
fit finds their sizes under these priors. A new kind of data needs a row here, and no rule.
"""

from dataclasses import dataclass

from xcolloc.data.conventions.metadata import Platform
from xcolloc.fitting.families.base import Unknown
from xcolloc.fitting.families.noise import ANY_LENGTH
from xcolloc.quantities import GRAVITY_KINDS, Quantity

# Assumed: a datum, a normal gravity formula or a missing atmospheric correction, which is 0.87 mGal
# at sea level, shifts a whole survey, and a local base may be anywhere. The same number suits
# deflections, whose datum or star catalogue may be off by 1″.
_LEVEL = Unknown(1.0, 2.3, 1e-4, 3e3)


@dataclass(frozen=True)
class Priors:
    """The priors of one platform, as standard deviations in the unit of what it measures.

    `white`, `correlated`, `length` and `offset` are the parts of an `xc.Noise` for one line, pass
    or lesser survey, with the length in metres. None means that the data alone tell. `level` is the
    offset of a whole cruise, or that of all the rows from the reference field.
    """

    white: Unknown | None = None
    correlated: Unknown | None = None
    length: Unknown = ANY_LENGTH
    offset: Unknown | None = None
    level: Unknown = _LEVEL


# Gravity from ships with GNSS is good to 1 mGal or better (Earth, Planets and Space,
# doi:10.1186/s40623-021-01498-x). From aircraft it is good to between 0.6 mGal (Journal of Geodetic
# Science, doi:10.1515/jogs-2022-0143) and 2 mGal (Childers, Bell and Brozena,
# doi:10.1190/1.1444530).
_FILTERED_NOISE = Unknown(1.0, 1.0, 1e-3, 2.0)
# Assumed: what a line is off by as a whole, unless other lines or a reference field tell.
_LINE_OFFSET = Unknown(0.5, 1.5, 1e-3, 100.0)

PRIORS: dict[str, Priors] = {
    # Assumed: surveys of one area mostly share their base.
    "ground": Priors(offset=Unknown(0.3, 2.3, 1e-5, 3e3)),
    # Assumed: a tie in port holds the level of a modern cruise. The spread reaches the archives,
    # where removing shifts and drifts took the crossings from 22 to 14 mGal (Wessel and Watts
    # 1988), which is 12 for each cruise.
    "ship": Priors(
        correlated=_FILTERED_NOISE, offset=_LINE_OFFSET, level=Unknown(0.3, 2.0, 1e-2, 3e3)
    ),
    "aircraft": Priors(correlated=_FILTERED_NOISE, offset=_LINE_OFFSET),
    # Three grids from altimetry miss ships by 2.4 to 2.7 mGal (Zhu and others 2022,
    # doi:10.5194/essd-14-4589-2022). Assumed: the white part stands for the unknown shape of the
    # filter, so that the waves which a grid lacks are not denied to the other data.
    "grid": Priors(white=Unknown(0.6, 0.5, 0.6, 100.0), correlated=Unknown(2.5, 1.0, 1e-3, 100.0)),
    # Assumed: an offset of the sea level, a wrong ellipsoid and the zero-degree term together.
    "satellite": Priors(level=Unknown(2.0, 1.0, 1e-2, 1e2)),
    # GNSS heights by the guidelines NOS NGS-58 are good to 5 cm at 95%. Assumed: with levelling
    # they are hardly ever better than 1 cm.
    "benchmarks": Priors(white=Unknown(0.025, 1.0, 0.01, 1e2)),
}

# mGal for each metre of relief. Assumed: a small share of the 0.11 of a plate of rock. The search
# starts high, since a term that is lost in the noise gives it no slope.
UNSEEN_TERRAIN = Unknown(0.003, 1.5, 1e-6, 0.2, starts=(0.01,))


def priors_of(platform: Platform, quantity: Quantity) -> Priors:
    """Return the row for a variable. Those of the platforms are for gravity, but a satellite's."""
    if quantity.is_geoid and platform in ("ground", "satellite"):
        return PRIORS["benchmarks" if platform == "ground" else platform]
    return PRIORS[platform] if quantity in GRAVITY_KINDS else Priors()
