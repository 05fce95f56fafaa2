"""What a file of coefficients says before them: ICGEM's header, GRACE's, or nothing at all."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from xcolloc.ellipsoids import TIDE_C20
from xcolloc.support.text import TextFile, is_number

Line = tuple[int, list[str]]

_SIGMA_COLUMNS = {"no": 0, "formal": 2, "calibrated": 2, "calibrated_and_formal": 4}
# GRACE's words for whether the permanent tide's deformation is in C20.
_GRACE_TIDES = {"inclusive": "zero_tide", "exclusive": "tide_free"}
_YAML_KEYS = {"earth_gravity_param": "earth_gravity_constant", "mean_equator_radius": "radius"}
_LONGEST_HEADER = 5_000


def words_of(line: str) -> list[str]:
    """Spreadsheets turn blanks into semicolons, and pad and quote cells."""
    if ";" in line or '"' in line:
        line = line.replace(";", " ").replace('"', " ")
    return line.split()


@dataclass(frozen=True)
class Header:
    """`entries` has the line and the text of each key, under ICGEM's names.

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
            index, found = self.entries[key]
            raise self.file.error(index, f"{key} is {found!r}; it must be one of {known}.")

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
        """None for the many other words that producers use; the rows then tell."""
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
    """From the YAML header of release 6, or the records EARTH and SHM of the earlier ones."""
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
