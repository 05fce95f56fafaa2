"""The layouts of altimeter products, and the mean sea surface that RADS subtracted.

A new mission is a new row of `PRODUCTS`.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xcolloc.errors import CollocError

# From RADS's conf/rads.xml and conf/gdr_g.xml. It calls the one that is in use "mss".
_DEFAULT, _OF_GDR_G, _ALIAS = "mss_dtu15", "mss_hybrid23", "mss"
_STANDARD = re.compile(r"(?:-X|--xml=?)\s*\S*?gdr_([fg])\b")
# The missions whose stored anomalies its devel/rads_gen_*.sh make to the standard GDR-G.
_MISSIONS_OF_GDR_G = re.compile(
    r"(?i)(sntnl|sentinel)-?[36]|jason-?3|saral|swot|(-S|--sat=)\s*([36][a-c]|j3|sa|sw)"
)


@dataclass(frozen=True)
class Product:
    """A file layout, with patterns for the variables' paths. The height is the sum of `parts`.

    A row is good if each of the `flags` that the file has is zero, in its `bits` if those are
    given. A file must also have the variable `sign`, where another product has the same layout,
    and its attribute `mission_name` must hold `mission`. `corrections` are added. {} in a flag
    stands for the first part's name. The `ellipsoid` is for files that do not state theirs.
    """

    name: str
    lon: str
    lat: str
    time: str
    parts: tuple[str, ...]
    flags: tuple[str, ...]
    ellipsoid: str
    bits: int | None = None
    sign: str = ".*"
    mission: str = ""
    corrections: tuple[str, ...] = ()
    counts_days: bool = False  # times that are plain numbers are days since noon on 2000-01-01
    may_join_passes: bool = False  # a file with no pass number is split into arcs
    has_swaths: bool = False


_GROUPED = "data_01/longitude", "data_01/latitude", "data_01/time"
_SOLUTIONS = "data_01/ku/ssha", "data_01/mean_sea_surface_sol[12]"
_GROUPED_FLAGS = (
    "data_01/surface_classification_flag",
    "data_01/ku/range_ocean(_compression)?_qual",
    "data_01/(ice|rad_sea_ice)_flag",
)
_FLAT_FLAGS: tuple[str, ...] = (
    "surface_type",
    "alt_echo_type",
    "qual_alt_1hz_range(_ku)?",
    "ice_flag",
)
_FLAT_FLAGS += "surf_class", "surface_classification_flag", "range_ku_qual", "rad_sea_ice_flag"
_SAR = "lon_01", "lat_01", "time_01", ("ssha_01_ku", "mean_sea_surf_sol[12]_01")
_LEVEL_3 = "ssha_(unfiltered|unedited|filtered|noiseless)"
RADS = "RADS"
# Continental ice, land, not ocean, and a bad range.
_RADS_BITS = 1 << 2 | 1 << 4 | 1 << 5 | 1 << 11
PRODUCTS = (
    Product(
        "OpenADB",
        r"glon\.\d+",
        r"glat\.\d+",
        r"jday\.\d+",
        (r"ssh\.\d+",),
        (r"sflag\.\d+",),
        "TOPEX",
        counts_days=True,
    ),
    Product("Jason GDR-G", *_GROUPED, _SOLUTIONS, _GROUPED_FLAGS, "WGS84", mission="jason-3"),
    Product("Sentinel-6", *_GROUPED, _SOLUTIONS, _GROUPED_FLAGS, "WGS84"),
    Product(
        "Jason GDR-F",
        *_GROUPED,
        ("data_01/ku/ssha", "data_01/mean_sea_surface_(cnescls|dtu)"),
        _GROUPED_FLAGS,
        "WGS84",
    ),
    Product("Jason GDR", "lon", "lat", "time", ("ssha", "mean_sea_surface"), _FLAT_FLAGS, "TOPEX"),
    Product(
        "SARAL GDR-F",
        "lon",
        "lat",
        "time",
        ("ssha", "mean_sea_surface_sol[12]"),
        _FLAT_FLAGS,
        "TOPEX",
    ),
    Product(
        "TOPEX GDR-F",
        *("longitude", "latitude", "time"),
        ("ssha(_mgdr)?", "mean_sea_surface_(cnescls|dtu)"),
        _FLAT_FLAGS,
        "WGS84",
    ),
    Product(
        "SWOT KaRIn",
        *("longitude", "latitude", "time"),
        ("ssha_karin(_2)?", "mean_sea_surface_(cnescls|dtu)"),
        (
            "{}_qual",
            "height_cor_xover_qual",
            "ancillary_surface_classification_flag",
            "dynamic_ice_flag",
            "rain_flag",
        ),
        "WGS84",
        corrections=("height_cor_xover",),
        has_swaths=True,
    ),
    # Its anomalies hold the crossover calibration. Version 1 calls the unfiltered one "ssha".
    Product(
        "SWOT level 3",
        *("longitude", "latitude", "time"),
        (f"ssha|{_LEVEL_3}", "mss"),
        ("quality_flag",),
        "WGS84",
        sign=f"quality_flag|{_LEVEL_3}",
        has_swaths=True,
    ),
    Product(
        "CryoSat-2", *_SAR, ("surf_type_01", "qual_ssha_01_ku"), "WGS84", sign="qual_ssha_01_ku"
    ),
    Product(
        "Sentinel-3",
        *_SAR,
        ("surf_(type|class)_01", "range_ocean_qual_01_ku", "open_sea_ice_flag_01_ku", "quality_{}"),
        "WGS84",
    ),
    Product(
        RADS,
        "lon",
        "lat",
        r"time(_(mjd|1985|2000|1970))?",
        ("sla|ssha", r"mss(_\w+)?"),
        ("flags",),
        "TOPEX",
        _RADS_BITS,
        may_join_passes=True,
    ),
)

GROUPS = sorted(
    {
        path.rpartition("/")[0]
        for product in PRODUCTS
        for path in (product.lon, *product.parts, *product.flags)
    }
    - {""}
)


def subtracted_surface(
    surfaces: list[str], anomaly: str, attrs: Mapping[Any, Any], of_file: Mapping[Any, Any]
) -> str:
    """Return that of the `surfaces` with which the anomaly was made, or "" if nothing tells.

    rads2nc works out "sla" on export, and copies "ssha", which rads_add_sla made. It puts its own
    command on every variable.
    """
    described = str({key: value for key, value in attrs.items() if key != "created_by"})
    if named := set(surfaces) & set(re.findall(r"mss_\w+", described)):
        return " ".join(named)
    export, stored = (_command(name, attrs, of_file) for name in ("rads2nc", "rads_add_sla"))
    if anomaly == "sla" and _ALIAS in surfaces:
        return _ALIAS
    if command := export if anomaly == "sla" else stored:
        wanted = _surface_of(command)
    elif export:
        is_of_gdr_g = _MISSIONS_OF_GDR_G.search(f"{of_file.get('mission_name')} {export}")
        wanted = _OF_GDR_G if is_of_gdr_g else _DEFAULT
    else:
        return ""
    if wanted in surfaces:
        return wanted
    if _ALIAS in surfaces and (not export or _surface_of(export) == wanted):
        return _ALIAS
    raise CollocError(
        f"RADS subtracted {wanted!r} from {anomaly!r}, and the file has only {surfaces}, which may "
        f"differ by decimetres. Export {wanted!r} too. If your RADS is set up otherwise, name its "
        "surface in prefer=."
    )


def _surface_of(command: str) -> str:
    return _OF_GDR_G if _STANDARD.findall(command)[-1:] == ["g"] else _DEFAULT


def _command(program: str, attrs: Mapping[Any, Any], of_file: Mapping[Any, Any]) -> str:
    """Find the program's last run. Each line of the history begins with its date."""
    history = sorted(str(of_file.get("history", "")).splitlines(), reverse=True)
    return next((line for line in (str(attrs.get("created_by")), *history) if program in line), "")
