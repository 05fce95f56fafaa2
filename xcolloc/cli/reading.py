"""Files opened as the flags say, each given once for all files or as FILE=VALUE for some."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xcolloc.errors import CollocError, one_of
from xcolloc.geometry import Box
from xcolloc.io.opening import open_files
from xcolloc.support.files import expand, matching
from xcolloc.support.printing import say

# The readers' keywords that may differ between files, with what makes each from a flag's value.
READER_KEYWORDS: dict[str, Callable[[str], Any]] = {
    "sheet": str,
    "delimiter": lambda text: "\t" if text in ("tab", "\\t") else text,
    "decimal": str,
    "encoding": str,
    "grid": lambda text: int(text) if text.isdecimal() else text,
    "normal_gravity": str,
    "potsdam": lambda text: one_of("--potsdam", text, ("yes", "no")) == "yes",
}


@dataclass(frozen=True)
class PerFile:
    flag: str
    general: str | None
    named: dict[Path, str]

    @classmethod
    def from_values(
        cls, flag: str, values: list[str] | None, inputs: list[str], others: Sequence[str] = ()
    ) -> "PerFile":
        """Sort a flag's values by file. `inputs` and `others`, such as a target, are arguments.

        Plain values that differ go with the inputs in order, if each of those names one file.
        """
        files = [file.resolve() for file in expand(inputs)]
        parts = [value.rpartition("=")[::2] for value in values or ()]
        plain = [value for pattern, value in parts if not pattern]
        known = [*files, *(file.resolve() for name in others for file in matching(name))]
        named = _by_file(flag, [part for part in parts if part[0]], known)
        if len(set(plain)) < 2:
            return cls(flag, next(iter(plain), None), named)
        if named or not len(plain) == len(inputs) == len(files):
            raise CollocError(
                f"{flag} is given as {' and as '.join(plain)}, and it is not clear for which "
                f"files. Give it once, or as {flag} FILE=VALUE for each file or pattern."
            )
        in_order = dict(zip(files, plain, strict=True))
        say(f"{flag} goes in order: {', '.join(f'{v} for {f.name}' for f, v in in_order.items())}")
        return cls(flag, None, in_order)

    def named_for(self, file: Path) -> str | None:
        return self.named.get(file.expanduser().resolve())

    def value_for(self, file: Path) -> str | None:
        return self.named_for(file) or self.general

    def value_for_all(self, files: list[Path]) -> str | None:
        """Return the value of files that are read as one set of data."""
        values = set(map(self.value_for, files)) if self.named else {self.general}
        if len(values) > 1:
            raise CollocError(
                f"The files of passes are one set of data. Give them one {self.flag}."
            )
        return values.pop()


def _by_file(flag: str, pairs: list[tuple[str, str]], known: list[Path]) -> dict[Path, str]:
    """Assign the values to files. A file's own name overrules a pattern."""
    by_pattern: dict[Path, str] = {}
    by_name: dict[Path, str] = {}
    for pattern, value in pairs:
        matches = {file.resolve() for file in matching(pattern)}
        files = [file for file in known if file in matches] or [
            file for file in known if file.match(pattern)
        ]
        if not files:
            raise CollocError(f"{flag} {pattern}={value} names no input. Correct the file's name.")
        values = by_name if files[0].name == Path(pattern).name else by_pattern
        for file in files:
            if (first := values.setdefault(file, value)) != value:
                raise CollocError(
                    f"{flag} is given twice for {file.name}, as {first} and as {value}. Give it "
                    "once."
                )
    return by_pattern | by_name


def joined_renamings(values: list[str]) -> list[str]:
    """Join the values of --columns that only rename, unless two give the same new name."""
    renamings: dict[str, list[str]] = {}
    others = []
    for value in dict.fromkeys(values):
        pattern, equals, names = value.rpartition("=")
        if all(":" in name for name in names.split(",")):
            renamings.setdefault(pattern + equals, []).append(names)
        else:
            others.append(value)
    joined = [start + ",".join(lists) for start, lists in renamings.items()]
    for value in joined:
        pairs = [name.rpartition(":") for name in value.rpartition("=")[2].split(",")]
        if any(len({pair[side] for pair in pairs}) < len(pairs) for side in (0, 2)):
            return values
    return others + joined if any(len(lists) > 1 for lists in renamings.values()) else values


def split_names(value: str | None) -> list[str] | None:
    return None if value is None else [name.strip() for name in value.split(",")]


def open_inputs(
    options: Namespace, paths: list[str], region: Box | None = None
) -> list[tuple[list[Path], xr.Dataset]]:
    columns = flags_by_file(options)["columns"]
    return _open(options, paths, lambda file: split_names(columns.value_for(file)), region)


def open_target(options: Namespace) -> xr.Dataset:
    """Open the file of --at, which takes only the --columns that name it."""
    names = split_names(flags_by_file(options)["columns"].named_for(Path(options.at)))
    try:
        return _open(options, [options.at], lambda file: names)[0][1]
    except CollocError as error:
        if "columns=" not in str(error):
            raise
        hint = f"For a target, put its name first: --columns {Path(options.at).name}=..."
        raise CollocError(f"{error} {hint}") from error


def _open(
    options: Namespace,
    paths: list[str],
    columns: Callable[[Path], list[str] | None],
    region: Box | None = None,
) -> list[tuple[list[Path], xr.Dataset]]:
    def keywords(file: Path) -> dict[str, Any]:
        given = {name: flags_by_file(options)[name].value_for(file) for name in READER_KEYWORDS}
        return {"missing": _marks(options.missing or []), "dayfirst": options.dayfirst} | {
            name: READER_KEYWORDS[name](text) for name, text in given.items() if text is not None
        }

    prefer = getattr(options, "prefer", None) or ()
    return open_files(
        paths, columns, options.gravsoft, region, options.crs, keywords=keywords, prefer=prefer
    )


def flags_by_file(options: Namespace) -> dict[str, PerFile]:
    """Sort the flags by file once, so that what that has to say is said once."""
    if not hasattr(options, "by_file"):
        target = [options.at] if getattr(options, "at", None) else []
        values = {name: getattr(options, name, None) for name in options.for_each_file}
        values["columns"] = joined_renamings(options.columns or [])
        options.by_file = {
            name: PerFile.from_values(f"--{name.replace('_', '-')}", given, options.files, target)
            for name, given in values.items()
        }
    by_file: dict[str, PerFile] = options.by_file
    return by_file


def _marks(words: list[str]) -> list[float | str] | bool:
    def mark(word: str) -> float | str:
        try:
            return float(word)
        except ValueError:
            return word.strip()

    return False if words == ["off"] else list(map(mark, words))
