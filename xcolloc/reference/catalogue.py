"""The global models that have a name: those in the package, and those that are downloaded."""

import contextlib
import functools
import zipfile
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from xcolloc.errors import CollocError
from xcolloc.geometry import Array
from xcolloc.reference.icgem import Coefficients, decimal_year, read_icgem
from xcolloc.support.downloads import cached_path, fetched
from xcolloc.support.files import atomic
from xcolloc.support.progress import Progress

BUILTIN_FIELDS = ("EGM96", "EGM2008")
REBUILT = "EGM2008-rebuilt"
_ICGEM = "https://icgem.gfz.de/getmodel/gfc/"


@dataclass(frozen=True)
class Published:
    """A model to download. One that varies with time defaults to `epoch`, without its seasons."""

    address: str
    sha256: str
    epoch: float | None = None


# The addresses and checksums are those of pyshtools' registry.
PUBLISHED = {
    "EGM2008-2190": Published(
        _ICGEM + "c50128797a9cb62e936337c890e4425f03f0461d7329b09a8cc8561504465340/EGM2008.gfc",
        "ab5b524da073e63b5bdceb7ca47a0de07a26dd44a1c5798f39fc98dc80af70fd",
    ),
    "XGM2019e": Published(
        _ICGEM
        + "eeb03971cf6e533e6eeb6b010336463286dcda0846684248d5530acf8e800055/XGM2019e_2159.gfc",
        "ee24f7cf68f45b44cdbf3ccbf57e7382c7667869356061419f00f2ca951861e4",
    ),
    "EIGEN-6C4": Published(
        _ICGEM + "7fd8fe44aa1518cd79ca84300aef4b41ddb2364aef9e82b7cdaabdb60a9053f1/EIGEN-6C4.gfc",
        "2ac274a66a25fb25bdddcec7074669867939345ad003bbc1ece3967450d48dc1",
    ),
    "GOCO06s": Published(
        _ICGEM + "32ec2884630a02670476f752d2a2bf1c395d8c8d6d768090ed95b4f04b0d5863/GOCO06s.gfc",
        "351d9d20b84cd2c0f52ce77146b1e3b774f408200b579ffaf98593cf3d271819",
        epoch=2010.0,
    ),
}
FIELD_NAMES = (*BUILTIN_FIELDS, REBUILT, *PUBLISHED)


def field_name(given: Any) -> str | None:
    """Return the name as the catalogue spells it, in whatever case it is given, or None."""
    return next((name for name in FIELD_NAMES if name.lower() == str(given).lower()), None)


@functools.cache
def builtin_coefficients(name: str) -> Coefficients:
    """Load a model from the package's own file, which sample_data/make.py writes."""
    with (
        resources.files(__package__).joinpath(f"{name.lower()}.npz").open("rb") as file,
        np.load(file) as data,
    ):
        both = data["coefficients"].astype(float)
        both[: len(data["low"]), : len(data["low"])] = data["low"]
        errors = data["error_variances"]
    return Coefficients(name, 3.986004415e14, 6378136.3, "tide_free", *_apart(both), errors, None)


def in_one_square(model: Coefficients) -> Array:
    """Pack C below the diagonal of one array, and S transposed above it."""
    both = model.cosine.copy()
    both[:-1] += model.sine[:, 1:].T
    return both


def _apart(both: Array) -> tuple[Array, Array]:
    sine = np.zeros_like(both)
    sine[:, 1:] = np.triu(both, 1).T[:, :-1]
    return np.tril(both), sine


def published_coefficients(name: str, epoch: Any, progress: Progress) -> Coefficients:
    """Download and read a model. Its text is parsed once, and a binary copy kept beside it."""
    entry = PUBLISHED[name]
    year = None if epoch is None else decimal_year(epoch)
    text = cached_path(entry.address)
    copy = text.with_name(f"{text.stem}{'' if year is None else f'-{year!r}'}.npz")
    # A copy that is missing or damaged is made again.
    with contextlib.suppress(OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return _from_copy(copy, name)

    def read(path: Path) -> Coefficients:
        return read_icgem(path, None, year or entry.epoch, has_seasons=year is not None)

    model = replace(fetched(entry.address, read, entry.sha256, progress), epoch=year)
    # A cache that several users share may be read-only.
    with contextlib.suppress(OSError, CollocError):
        _write_copy(copy, model)
    return replace(model, name=name)


def _write_copy(path: Path, model: Coefficients) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(
            file,
            coefficients=in_one_square(model),
            error_variances=model.error_variances,
            numbers=np.array([model.gm, model.radius, model.epoch or 0.0]),
            tide_system=np.array(model.tide_system or ""),
        )


def _from_copy(path: Path, name: str) -> Coefficients:
    with path.open("rb") as file, np.load(file) as data:
        gm, radius, epoch = data["numbers"].tolist()
        tides, errors = str(data["tide_system"]) or None, data["error_variances"]
        return Coefficients(
            name, gm, radius, tides, *_apart(data["coefficients"]), errors, epoch or None
        )
