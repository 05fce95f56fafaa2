"""Files that appear whole or not at all, and errors that name the file."""

import glob
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xcolloc.errors import CollocError
from xcolloc.support.folder_names import note_path

PathLike = str | os.PathLike[str]


class WriteError(CollocError, OSError):
    """The disk is full, or refuses the file."""


def existing_file(path: PathLike) -> Path:
    note_path(path)
    file = Path(path).expanduser()
    if not file.is_file():
        raise CollocError(f"There is no file {file}; check the path.")
    return file


def matching(pattern: PathLike) -> list[Path]:
    """List the files and folders that a name or a pattern stands for, which may be none."""
    name = os.path.expanduser(pattern)
    matches = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
    if matches:
        note_path(pattern)
    return [Path(match) for match in matches]


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """List the files for names and glob patterns. One named twice counts once."""
    files = []
    for path in [paths] if isinstance(paths, str) or not isinstance(paths, Iterable) else paths:
        if not isinstance(path, str | os.PathLike):
            raise CollocError(
                f"{path!r} is not a file name; give a path, a pattern or a list of them."
            )
        files += [existing_file(file) for file in matching(path) or [Path(path)]]
    if not files:
        raise CollocError("The list of files is empty; give at least one.")
    return list({file.resolve(): file for file in files}.values())


def writable_file(path: PathLike) -> Path:
    note_path(path)
    final = Path(path).expanduser().absolute()
    if not final.parent.is_dir():
        raise CollocError(f"Cannot write {final}: its folder does not exist. Create it first.")
    if final.is_dir():
        raise CollocError(f"Cannot write {final}: it is a folder. Give a file name.")
    if not os.access(final.parent, os.W_OK):
        raise CollocError(f"Cannot write {final}: its folder is read-only. Choose another.")
    return final


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Keep other runs from writing `path`, by a lock that ends with the process."""
    import filelock

    lock_file = path.with_name(f".{path.name[-200:]}.xcolloc-lock")
    lock = filelock.FileLock(lock_file, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise CollocError(
            f"Another run is writing {path}. Wait until it ends, stop it, or choose another name."
        ) from None
    except (NotImplementedError, OSError):
        # Some network file systems have no locks, and a full disk shows when the file is written.
        pass
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


@contextmanager
def atomic(path: PathLike, scratch: Path | None = None) -> Iterator[Path]:
    """Yield a temporary name that replaces `path` if the block ends without an error."""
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
