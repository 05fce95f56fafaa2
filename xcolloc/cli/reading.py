"""Files opened as the flags for reading say."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from xcolloc.cli.per_file import PerFile, joined_renamings, split_names
from xcolloc.errors import CollocError, one_of
from xcolloc.geometry import Box
from xcolloc.io.opening import open_files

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
