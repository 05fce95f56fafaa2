"""The ICGEM format for gravity field coefficients, versions 1.0 and 2.0."""

import calendar
import datetime
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from xcolloc.errors import CollocError, finite, warn
from xcolloc.geometry import Array
from xcolloc.support.files import PathLike
from xcolloc.support.limits import MAX_FIELD_DEGREE
from xcolloc.support.text import TextFile, read_text

_KEYS = ("gfc", "gfct", "trnd", "dot", "acos", "asin")
_SIGMA_COLUMNS = {"no": 0, "formal": 2, "calibrated": 2, "calibrated_and_formal": 4}
# Beyond degree 0 the largest coefficient of any planet is under this.
_IMPLAUSIBLE = 0.1


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Fully normalised, indexed [degree, order]."""

    name: str
    gm: float
    radius: float
    tide_system: str | None
    cosine: Array
    sine: Array
    error_variances: Array  # Σ over the orders of σC² + σS²
    epoch: float | None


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


def read_icgem(path: PathLike, max_degree: int | None, epoch: Any) -> Coefficients:
    file = read_text(path)
    header = _Header(file)
    if max_degree is not None and max_degree > header.max_degree:
        raise file.error(None, f"it ends at degree {header.max_degree}; lower max_degree.")
    degree = header.max_degree if max_degree is None else max_degree
    if degree > MAX_FIELD_DEGREE:
        raise file.error(
            None, f"degree {degree} is over the limit of {MAX_FIELD_DEGREE}; give max_degree."
        )
    body = _Body(file, header, degree, None if epoch is None else decimal_year(epoch))
    body.read()
    body.require_complete()
    if header.word("norm", "fully_normalized") == "unnormalized":
        n, m = np.tril_indices(degree + 1)
        logarithm = gammaln(n + m + 1) - gammaln(n - m + 1) - np.log((2 - (m == 0)) * (2 * n + 1))
        body.values[:, n, m] *= np.exp(logarithm / 2)
    tides = header.word("tide_system", "unknown")
    return Coefficients(
        header.entries.get("modelname", (0, file.path.name.split(".")[0]))[1],
        header.positive("earth_gravity_constant"),
        header.positive("radius"),
        None if tides == "unknown" else tides,
        body.values[0],
        body.values[1],
        (body.values[2] ** 2).sum(axis=1),
        body.epoch if body.varies else None,
    )


def _words(line: str) -> list[str]:
    """Spreadsheets turn blanks into semicolons, and pad and quote cells."""
    if ";" in line or '"' in line:
        line = line.replace(";", " ").replace('"', " ")
    return line.split()


class _Header:
    def __init__(self, file: TextFile) -> None:
        self._file = file
        self.entries: dict[str, tuple[int, str]] = {}
        for index, line in enumerate(file.lines):
            words = _words(line)
            key = words[0].lower() if words else ""
            if key.startswith("end_of_head"):
                self.end = index
                break
            if key.startswith("begin_of_head"):
                self.entries.clear()
            elif len(words) > 1:
                key = "earth_gravity_constant" if key == "gravity_constant" else key
                self.entries[key] = index, words[1]
        else:
            raise file.error(None, "no line 'end_of_head'. It is truncated, or not an ICGEM file.")
        self._choice("product_type", "gravity_field")
        self._choice("norm", "fully_normalized", "unnormalized")
        self._choice("tide_system", "unknown", "zero_tide", "tide_free", "mean_tide")
        self._choice("errors", *_SIGMA_COLUMNS)
        self._choice("format", "icgem1.0", "icgem2.0")
        self.has_intervals = self.word("format", "") == "icgem2.0"
        self.sigma_columns = _SIGMA_COLUMNS.get(self.word("errors", ""))
        self.max_degree = int(self.positive("max_degree"))

    def word(self, key: str, default: str) -> str:
        return self.entries[key][1].lower() if key in self.entries else default

    def _choice(self, key: str, *known: str) -> None:
        if self.word(key, known[0]) not in known:
            index, found = self.entries[key]
            raise self._file.error(index, f"{key} is {found!r}; it must be one of {known}.")

    def positive(self, key: str) -> float:
        if key not in self.entries:
            raise self._file.error(self.end, f"the header ends without {key!r}. Add that line.")
        value = self._file.number(*self.entries[key])
        if value <= 0:
            raise self._file.error(self.entries[key][0], f"{key} must be positive. Correct it.")
        return value


class _Body:
    def __init__(self, file: TextFile, header: _Header, degree: int, epoch: float | None) -> None:
        self._file, self._header, self._degree = file, header, degree
        self.epoch, self.varies = epoch, False
        self.values = np.zeros((3, degree + 1, degree + 1))  # C, S, and their joint sigma
        self._listed = np.zeros((degree + 1, degree + 1), dtype=bool)
        self._epochs: dict[tuple[int, int], float] = {}
        self._not_yet_valid: dict[tuple[int, int], int] = {}
        self._last_line = header.end

    def read(self) -> None:
        lines = self._file.lines
        for index in range(self._header.end + 1, len(lines)):
            words = _words(lines[index])
            if words and not words[0].startswith("#"):
                self._last_line = index
                self._line(index, words[0].lower(), words)

    def _line(self, index: int, key: str, words: list[str]) -> None:
        error = self._file.error
        if key not in _KEYS:
            raise error(index, f"unknown key {words[0][:40]!r}; a line starts with one of {_KEYS}.")
        dates = 0 if key == "gfc" else 2 if self._header.has_intervals else key == "gfct"
        trailing = dates + (key in ("acos", "asin"))
        sigmas = self._header.sigma_columns
        if len(words) < 5 + (sigmas or 0) + trailing:
            raise error(index, "too few columns. The file is truncated or corrupt; fetch it again.")
        if not (words[1] + words[2]).isascii() or not (words[1] + words[2]).isdigit():
            raise error(index, f"degree and order {words[1:3]} must be whole numbers.")
        n, m = int(words[1]), int(words[2])
        if not m <= n <= self._header.max_degree:
            raise error(index, f"degree {n}, order {m} does not fit max_degree in the header.")
        if n > self._degree:
            return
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
        """What the line's numbers are multiplied by at the epoch; None if it is not valid then."""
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

    def require_complete(self) -> None:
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
            raise self._file.error(
                self._last_line,
                f"the file ends before {missing}, though its header promises degree "
                f"{self._header.max_degree}. It is truncated; fetch it again.",
            )
        if count > 0.9 * len(listed) and not is_cut_by_design:
            warn(
                f"{self._file.path} lacks {len(listed) - count} coefficients, the first of "
                f"{missing}. They are taken as zero."
            )
