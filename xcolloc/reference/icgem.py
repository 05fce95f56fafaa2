"""Gravity field coefficients: the ICGEM formats 1.0 and 2.0, GRACE level 2, and bare tables."""

import calendar
import datetime
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from xcolloc.ellipsoids import TIDE_C20
from xcolloc.errors import CollocError, finite, positive
from xcolloc.geometry import Array
from xcolloc.support.files import PathLike, existing_file
from xcolloc.support.limits import MAX_FIELD_DEGREE, MAX_SERIES_DEGREE, require_memory
from xcolloc.support.text import TextFile, is_number, streamed_lines

Line = tuple[int, list[str]]

_SIGMA_COLUMNS = {"no": 0, "formal": 2, "calibrated": 2, "calibrated_and_formal": 4}
# GRACE's words for whether the permanent tide's deformation is in C20.
_GRACE_TIDES = {"inclusive": "zero_tide", "exclusive": "tide_free"}
_YAML_KEYS = {"earth_gravity_param": "earth_gravity_constant", "mean_equator_radius": "radius"}
_LONGEST_HEADER = 5_000
_KEYS = ("gfc", "gfct", "trnd", "dot", "acos", "asin")
# Beyond degree 0 the largest coefficient of any planet is under this.
_IMPLAUSIBLE = 0.1


def words_of(line: str) -> list[str]:
    """Split a line, even if a spreadsheet has put in semicolons, padding and quotes."""
    if ";" in line or '"' in line:
        line = line.replace(";", " ").replace('"', " ")
    return line.split()


@dataclass(frozen=True)
class Header:
    """A file's header. `entries` has the line and the text of each key, under ICGEM's names.

    `first_rows` are rows of coefficients that had to be read to find the header's end.
    """

    file: TextFile
    entries: dict[str, tuple[int, str]]
    end: int
    first_rows: list[Line]
    is_bare: bool = False

    @classmethod
    def read(cls, file: TextFile, lines: Iterator[Line]) -> "Header":
        seen: list[Line] = []
        for index, words in lines:
            key = words[0].lower()
            if key.startswith("end_of_head"):
                return cls(file, _icgem_entries(seen), index, [])._checked()
            if key == "grcof2":
                return cls(file, _grace_entries(seen), index - 1, [(index, words)])
            seen.append((index, words))
            if len(seen) > _LONGEST_HEADER:
                break
        rows = [(k, " ".join(words).replace(",", " ").split()) for k, words in seen]
        first = next((k for k, (_, words) in enumerate(rows) if _is_bare_row(words)), None)
        if first is None:
            raise file.error(None, "no line 'end_of_head'. It is truncated, or not an ICGEM file.")
        return cls(file, {}, rows[first][0] - 1, rows[first:], is_bare=True)

    def _checked(self) -> "Header":
        self._choice("product_type", "gravity_field")
        self._choice("body", "earth")
        self._choice("norm", "fully_normalized", "unnormalized")
        self._choice("tide_system", "unknown", *sorted(TIDE_C20))
        self._choice("format", "icgem1.0", "icgem2.0")
        return self

    def word(self, key: str, default: str) -> str:
        if key not in self.entries:
            return default
        text = re.sub(r"[- ]", "_", self.entries[key][1].lower()).replace(
            "normalised", "normalized"
        )
        return {"n/a": "unknown", "none": "unknown", "tidefree": "tide_free"}.get(text, text)

    def _choice(self, key: str, *known: str) -> None:
        if self.word(key, known[0]) not in known:
            index, text = self.entries[key]
            raise self.file.error(index, f"{key} is {text!r}; it must be one of {known}.")

    def positive(self, key: str) -> float:
        if key not in self.entries:
            raise self.file.error(self.end, f"the header ends without {key!r}. Add that line.")
        value = self.file.number(*self.entries[key])
        if value <= 0:
            raise self.file.error(self.entries[key][0], f"{key} must be positive. Correct it.")
        return value

    @property
    def has_intervals(self) -> bool:
        return self.word("format", "") == "icgem2.0"

    @property
    def sigma_columns(self) -> int | None:
        """Count the columns of errors. Return None for a word that is not known; the rows tell."""
        return _SIGMA_COLUMNS.get(self.word("errors", ""))


def _is_bare_row(words: list[str]) -> bool:
    is_place = len(words) >= 4 and words[0].isdigit() and words[1].isdigit()
    return is_place and all(map(is_number, words)) and int(words[1]) <= int(words[0])


def _icgem_entries(lines: list[Line]) -> dict[str, tuple[int, str]]:
    entries: dict[str, tuple[int, str]] = {}
    for index, words in lines:
        key = words[0].lower()
        if key.startswith("begin_of_head"):
            entries.clear()
        elif len(words) > 1:
            two = "_".join(words[1:3]).lower()
            text = two if two in (*TIDE_C20, "fully_normalized") else words[1]
            entries["earth_gravity_constant" if key == "gravity_constant" else key] = index, text
    return entries


def _grace_entries(lines: list[Line]) -> dict[str, tuple[int, str]]:
    """Read the YAML header of release 6, or the records EARTH and SHM of the earlier ones."""
    entries, section = {"errors": (0, "formal")}, ""
    for index, words in lines:
        key, _, value = (part.strip() for part in " ".join(words).partition(":"))
        section = section if value else key
        if key == "value" and section in _YAML_KEYS:
            entries[_YAML_KEYS[section]] = index, value
        elif key == "degree" and value.isdigit():
            entries["max_degree"] = index, value
        elif words[0] == "EARTH" and len(words) > 2:
            entries |= {"earth_gravity_constant": (index, words[1]), "radius": (index, words[2])}
        elif words[0] == "SHM" and len(words) > 1:
            entries["max_degree"] = index, words[1]
        if key == "permanent_tide_flag" or words[0] == "SHM":
            for word in _GRACE_TIDES.keys() & set(words):
                entries["tide_system"] = index, _GRACE_TIDES[word]
    return entries


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A model as read, with fully normalised coefficients that are indexed [degree, order]."""

    name: str
    gm: float
    radius: float
    tide_system: str | None
    cosine: Array
    sine: Array
    error_variances: Array  # Σ over the orders of σC² + σS²
    epoch: float | None
    is_cut: bool = False  # whether the file went on to higher degrees


def decimal_year(epoch: Any) -> float:
    if isinstance(epoch, int | float | np.number):
        if not 1800 < finite("epoch", epoch) < 2200:
            raise CollocError(f"epoch is {epoch}; give a year such as 2015.5, or '2015-07-01'.")
        return float(epoch)
    try:
        moment = np.datetime64(epoch, "s").item()
        return _year(moment.date(), (moment.hour * 60 + moment.minute + moment.second / 60) / 1440)
    except (ValueError, AttributeError) as error:
        raise CollocError(f"epoch is {epoch!r}; give a date such as '2015-07-01'.") from error


def _year(date: datetime.date, day_fraction: float) -> float:
    days = date.timetuple().tm_yday - 1 + day_fraction
    return date.year + days / (365 + calendar.isleap(date.year))


def read_icgem(
    path: PathLike,
    max_degree: int | None,
    epoch: Any,
    gm: float | None = None,
    radius: float | None = None,
    has_seasons: bool = True,
) -> Coefficients:
    """Read the degrees that are wanted. `gm` and `radius` are for a file that has none."""
    file, year = TextFile(existing_file(path), []), None if epoch is None else decimal_year(epoch)
    split = ((k, words_of(line)) for k, line in enumerate(streamed_lines(path)))
    lines = ((k, words) for k, words in split if words and not words[0].startswith("#"))
    header = Header.read(file, lines)
    if header.is_bare != (gm is not None) or header.is_bare != (radius is not None):
        raise file.error(
            None,
            "no line 'end_of_head'. If it is a bare table of degree, order, C and S, give its gm= "
            "and radius=; otherwise it is truncated, or not an ICGEM file."
            if header.is_bare
            else "its header states GM and the radius. Leave gm= and radius= out.",
        )
    last = None if header.is_bare else int(header.positive("max_degree"))
    if last is not None:
        _require_degree(file, max_degree, last)
    body = _Body(header, last, last if max_degree is None else max_degree, year)
    rows = itertools.chain(header.first_rows, lines)
    body.read(rows if has_seasons else (r for r in rows if r[1][0] not in ("acos", "asin")))
    if last is None:
        _require_degree(file, max_degree, body.highest)
    values = body.completed()
    if header.word("norm", "fully_normalized") == "unnormalized":
        n, m = np.tril_indices(values.shape[1])
        logarithm = gammaln(n + m + 1) - gammaln(n - m + 1) - np.log((2 - (m == 0)) * (2 * n + 1))
        values[:, n, m] *= np.exp(logarithm / 2)
    tides = header.word("tide_system", "unknown")
    return Coefficients(
        header.entries.get("modelname", (0, file.path.name.split(".")[0]))[1],
        header.positive("earth_gravity_constant") if gm is None else positive("gm", gm),
        header.positive("radius") if radius is None else positive("radius", radius),
        None if tides == "unknown" else tides,
        values[0],
        values[1],
        (values[2] ** 2).sum(axis=1),
        body.epoch if body.varies else None,
        is_cut=max_degree is not None and max_degree < (body.highest if last is None else last),
    )


def _require_degree(file: TextFile, wanted: int | None, last: int) -> None:
    if wanted is not None and wanted > last:
        raise file.error(None, f"it ends at degree {last}; lower max_degree.")
    if (degree := last if wanted is None else wanted) > MAX_FIELD_DEGREE:
        raise file.error(
            None, f"degree {degree} is over the limit of {MAX_FIELD_DEGREE}; give max_degree."
        )


class _Body:
    """A reader of rows. `last` is the header's degree and `degree` the one wanted, if any."""

    def __init__(
        self, header: Header, last: int | None, degree: int | None, epoch: float | None
    ) -> None:
        self._file, self._header = header.file, header
        self._has_intervals, self._sigmas = header.has_intervals, header.sigma_columns
        self._last = MAX_SERIES_DEGREE if last is None else last
        self._wanted, self._degree = degree, MAX_FIELD_DEGREE if degree is None else degree
        self.epoch, self.varies, self.highest = epoch, False, 0
        self.values = np.zeros((3, 0, 0))  # C, S, and their joint sigma
        self._listed = np.zeros((0, 0), dtype=bool)
        self._epochs: dict[tuple[int, int], float] = {}
        self._not_yet_valid: dict[tuple[int, int], int] = {}
        self._last_line = header.end

    def read(self, lines: Iterable[Line]) -> None:
        for index, words in lines:
            self._last_line = index
            if self._header.is_bare:
                words = ["gfc", *" ".join(words).replace(",", " ").split()]
            key = words[0].lower()
            self._line(index, "gfc" if key == "grcof2" else key, words)

    def _make_room(self, degree: int) -> None:
        """Grow the arrays as the rows come, since a header may claim any degree."""
        require_memory(4 * (degree + 1) ** 2, f"A field of degree {degree}", "Give max_degree.")
        more = (0, degree + 1 - len(self._listed))
        self.values = np.pad(self.values, ((0, 0), more, more))
        self._listed = np.pad(self._listed, (more, more))

    def _line(self, index: int, key: str, words: list[str]) -> None:
        error = self._file.error
        if key not in _KEYS:
            raise error(index, f"unknown key {words[0][:40]!r}; a line starts with one of {_KEYS}.")
        dates = 0 if key == "gfc" else 2 if self._has_intervals else key == "gfct"
        trailing = dates + (key in ("acos", "asin"))
        sigmas = self._sigmas
        if len(words) < 5 + (sigmas or 0) + trailing:
            raise error(index, "too few columns. The file is truncated or corrupt; fetch it again.")
        if not (words[1] + words[2]).isascii() or not (words[1] + words[2]).isdigit():
            raise error(index, f"degree and order {words[1:3]} must be whole numbers.")
        n, m = int(words[1]), int(words[2])
        if not m <= n <= self._last:
            raise error(index, f"degree {n}, order {m} does not fit max_degree in the header.")
        self.highest = max(self.highest, n)
        if n > self._degree:
            return
        if n >= len(self._listed):
            self._make_room(min(2 * n + 60, self._degree))
        has_sigmas = sigmas != 0 and len(words) >= 7 + trailing
        numbers = self._numbers(index, words[3 : 7 if has_sigmas else 5], n)
        factor = 1.0 if key == "gfc" else self._time_factor(index, key, (n, m), words[-trailing:])
        if factor is None:
            return
        if key in ("gfc", "gfct"):
            if self._listed[n, m]:
                raise error(index, f"degree {n}, order {m} is listed twice. Remove one line.")
            self._listed[n, m] = True
            self.values[2, n, m] = math.hypot(*numbers[2:])
        self.values[0, n, m] += factor * numbers[0]
        self.values[1, n, m] += factor * numbers[1]

    def _numbers(self, index: int, words: list[str], degree: int) -> list[float]:
        try:
            numbers = [float(word.replace("D", "e").replace("d", "e")) for word in words]
        except ValueError:
            numbers = [self._file.number(index, word) for word in words]
        limit = _IMPLAUSIBLE if degree else 2
        if not abs(sum(map(abs, numbers))) < limit:
            raise self._file.error(index, f"{words} are no coefficients; is an exponent cut off?")
        return numbers

    def _time_factor(
        self, index: int, key: str, place: tuple[int, int], words: list[str]
    ) -> float | None:
        """Return the factor of the line's numbers at the epoch, or None if it is not valid then."""
        self.varies = True
        if self.epoch is None:
            raise self._file.error(
                index, "the model varies with time. Say when, such as epoch='2015-07-01'."
            )
        if self._header.has_intervals:
            start, end = self._date(index, words[0]), self._date(index, words[1])
            if not start <= self.epoch < end:
                self._not_yet_valid.setdefault(place, index)
                return None
        elif key == "gfct":
            start = self._epochs[place] = self._date(index, words[0])
        elif place in self._epochs:
            start = self._epochs[place]
        else:
            raise self._file.error(index, f"{key} needs a gfct line before it, for its epoch.")
        if key in ("acos", "asin"):
            period = self._file.number(index, words[-1])
            if period <= 0:
                raise self._file.error(index, "the period must be positive. Correct it.")
            wave = math.cos if key == "acos" else math.sin
            return wave(2 * math.pi * (self.epoch - start) / period)
        return 1.0 if key == "gfct" else self.epoch - start

    def _date(self, index: int, word: str) -> float:
        day, _, clock = word.partition(".")
        clock = clock.ljust(4, "0")
        try:
            date = datetime.datetime.strptime(day, "%Y%m%d").date()
            return _year(date, (int(clock[:2]) * 60 + int(clock[2:4])) / 1440)
        except ValueError as error:
            raise self._file.error(index, f"{word!r} is not a date yyyymmdd.hhmm.") from error

    def completed(self) -> Array:
        """Return the values up to the degree that is wanted, if the file has them."""
        self._degree = self.highest if self._wanted is None else self._wanted
        if self.highest < min(self._degree, max(self._degree // 2, 100)) and self._degree > 100:
            raise self._truncated(f"degree {self.highest + 1}")
        if len(self._listed) <= self._degree:
            self._make_room(self._degree)
        self._require_complete()
        return self.values[:, : self._degree + 1, : self._degree + 1]

    def _truncated(self, missing: str) -> CollocError:
        promise = (
            "" if self._header.is_bare else f", though its header promises degree {self._last}"
        )
        return self._file.error(
            self._last_line,
            f"the file ends before {missing}{promise}. It is truncated; fetch it again.",
        )

    def _require_complete(self) -> None:
        for place, index in self._not_yet_valid.items():
            if not self._listed[place]:
                raise self._file.error(
                    index,
                    f"no interval holds the epoch {self.epoch:.3f}. Choose one that it covers.",
                )
        degrees, orders = (axis[3:] for axis in np.tril_indices(self._degree + 1))
        listed = self._listed[degrees, orders]
        if listed.all():
            return
        count, first = int(listed.sum()), int(np.argmin(listed))
        missing = f"degree {degrees[first]}, order {orders[first]}"
        # A file may leave out zeros, but one that is whole up to a point and then stops was cut.
        by_order = listed[np.argsort(orders, kind="stable")]
        # Models of degree 2190 stop at order 2159 by design.
        is_cut_by_design = self._degree > 2159 and listed[orders <= 2159].all()
        if (listed[:count].all() or by_order[:count].all()) and not is_cut_by_design:
            raise self._truncated(missing)
        # Sparse models thin out towards their last degree. Many leave out degree 2, order 1.
        is_hole = ~listed & ((degrees > 2) | (orders != 1))
        whole = np.setdiff1d(degrees, degrees[is_hole]).max(initial=0)
        if (
            count > 0.9 * len(listed)
            and (holes := np.flatnonzero(is_hole & (degrees < whole))).size
        ):
            raise self._file.error(
                None,
                f"it lacks {len(holes)} coefficients, the first of degree {degrees[holes[0]]}, "
                f"order {orders[holes[0]]}. Fetch it again; or if they are zero, add their lines.",
            )
