"""The layouts of along-track altimeter products. A new mission is a new row of `PRODUCTS`."""

from dataclasses import dataclass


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
