"""Files that appear whole or not at all, and errors that name the file."""

import glob
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from xcolloc.errors import CollocError

PathLike = str | os.PathLike[str]


class WriteError(CollocError, OSError):
    """The disk is full, or refuses the file."""


def existing_file(path: PathLike) -> Path:
    found = Path(path).expanduser()
    if not found.is_file():
        raise CollocError(f"There is no file {found}; check the path.")
    return found


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """Files from names and glob patterns. One named twice counts once."""
    files = []
    for path in [paths] if isinstance(paths, str) or not isinstance(paths, Iterable) else paths:
        if not isinstance(path, str | os.PathLike):
            raise CollocError(
                f"{path!r} is not a file name; give a path, a pattern or a list of them."
            )
        name = os.path.expanduser(path)
        found = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
        files += [existing_file(each) for each in found or [name]]
    if not files:
        raise CollocError("The list of files is empty; give at least one.")
    return list({file.resolve(): file for file in files}.values())


def writable_file(path: PathLike) -> Path:
    final = Path(path).expanduser().absolute()
    if not final.parent.is_dir():
        raise CollocError(f"Cannot write {final}: its folder does not exist. Create it first.")
    if final.is_dir():
        raise CollocError(f"Cannot write {final}: it is a folder. Give a file name.")
    if not os.access(final.parent, os.W_OK):
        raise CollocError(f"Cannot write {final}: its folder is read-only. Choose another.")
    return final


@contextmanager
def atomic(path: PathLike, scratch: Path | None = None) -> Iterator[Path]:
    """A temporary name that replaces `path` if the block ends without an error."""
    final = writable_file(path)
    temporary = (scratch or final.parent) / f".{final.name[:80]}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, final)
    except (OSError, RuntimeError) as error:
        # The netCDF library hides the cause behind its own words.
        if isinstance(error, CollocError) or not (
            isinstance(error, OSError) or "NetCDF" in str(error)
        ):
            raise
        raise WriteError(
            f"{final} could not be written ({error}). The usual cause is a full disk or quota: "
            "make room, or write elsewhere."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
