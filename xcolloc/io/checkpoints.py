"""A lazy result computed into small files, so that a run that was killed can go on."""

import json
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import dask.array
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.delayed import Delayed
from dask.task_spec import List, Task, TaskRef

from xcolloc.data.results.assembly import PatchResult
from xcolloc.data.results.target import as_indices
from xcolloc.errors import CollocError
from xcolloc.support.files import WriteError, atomic, exclusive
from xcolloc.support.printing import say
from xcolloc.support.progress import Progress, progress_bar
from xcolloc.support.runner import TILE_STAGE
from xcolloc.support.tokens import build_name, fingerprint, is_stage, portable

Resume = bool | Literal["auto"]

_MANIFEST, _BLOCK = "manifest.json", "block-"
# Tiles, blocks, and what `atomic` leaves when it is killed.
_WORK_FILE = re.compile(rf"({_BLOCK})?[0-9a-f]{{32}}\.npz|\..+\.[0-9a-f]{{8}}\.tmp")


def partial_folder(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


def require_usable_folder(path: Path) -> dict[str, Any]:
    """Refuse a folder of the user's, and return the manifest of an interrupted run, if any."""
    folder = partial_folder(path)
    try:
        if not folder.exists() or all(_WORK_FILE.fullmatch(f.name) for f in folder.iterdir()):
            return {}
        manifest = json.loads((folder / _MANIFEST).read_text())
        return {key: manifest[key] for key in ("xcolloc", "inputs")}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise CollocError(f"{folder} is in the way and is not xcolloc's. Move it.") from error


@contextmanager
def checkpointed(
    ds: xr.Dataset, path: Path, resume: Resume, progress: Progress
) -> Iterator[xr.Dataset]:
    """Yield the Dataset backed by files, which are removed once the block has written `path`."""
    with exclusive(partial_folder(path)):
        try:
            checkpoints = Checkpoints(path, ds)
            checkpoints.begin(resume, progress)
            yield checkpoints.compute(progress)
        except WriteError as error:
            raise WriteError(f"{error} The finished tiles are kept for the next run.") from error
        except CollocError:
            _remove_if_it_holds_no_work(partial_folder(path))
            raise
        checkpoints.remove()


def _remove_if_it_holds_no_work(folder: Path) -> None:
    if [file.name for file in folder.glob("*")] == [_MANIFEST]:
        (folder / _MANIFEST).unlink()
        folder.rmdir()


class Checkpoints:
    """The folder `<file>.partial`, with a file for each finished tile and each finished chunk.

    A tile's file is named by a digest of its work, its inputs and the build. So the tiles of
    several runs can lie side by side, and none is ever taken for another.
    """

    def __init__(self, path: Path, ds: xr.Dataset) -> None:
        self.folder, self._ds = partial_folder(path), ds
        self._earlier = require_usable_folder(path)
        self._graph = dict(ds.__dask_graph__() or {})
        self._tiles = [
            key
            for key in self._graph
            if isinstance(key, tuple) and str(key[0]).startswith(f"xcolloc-{TILE_STAGE}-")
        ]
        self._tile_files = {
            key: self.folder / f"{name}.npz"
            for key, name in _tile_names(self._graph, self._tiles).items()
        }

    def begin(self, resume: Resume, progress: Progress) -> None:
        # Only tiles are kept for a later run, so only what they depend on must be the same.
        inputs = fingerprint(sorted(file.stem for file in self._tile_files.values()))
        manifest = {"xcolloc": build_name(), "inputs": inputs}
        if not resume:
            self.remove()
        elif finished := self._finished_tiles():
            if progress is not False:
                say(f"resuming: {finished:,} of {len(self._tiles):,} tiles are finished")
        elif self._earlier not in (manifest, {}):
            is_same_build = self._earlier["xcolloc"] == build_name()
            origin = (
                "a run with other inputs, settings or chunks"
                if is_same_build
                else f"another build of xcolloc, {self._earlier['xcolloc']}"
            )
            if resume != "auto":
                raise CollocError(
                    f"{self.folder} is from {origin}. Repeat that run exactly, or leave resume= "
                    "out to start afresh."
                )
            if progress is not False:
                say(f"starting afresh: {self.folder.name} is from {origin}, and goes at the end")
        self.folder.mkdir(exist_ok=True)
        with atomic(self.folder / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest))

    def _finished_tiles(self) -> int:
        return len(set(self.folder.glob("*.npz")).intersection(self._tile_files.values()))

    def remove(self) -> None:
        """Delete the work. Whatever else was put in the folder stays, and the manifest with it."""
        files = list(self.folder.glob("*"))
        for file in files:
            if _WORK_FILE.fullmatch(file.name):
                file.unlink()
        if [file.name for file in files if file.exists()] == [_MANIFEST]:
            (self.folder / _MANIFEST).unlink()
        with suppress(OSError):
            self.folder.rmdir()

    def _file(self, key: Any) -> str:
        return str(self.folder / f"{_BLOCK}{fingerprint(key)}.npz")

    def compute(self, progress: Progress) -> xr.Dataset:
        """Compute what is missing. Return the Dataset backed by the files."""
        lazy = {
            name: v.data
            for name, v in self._ds.variables.items()
            if v.chunks and v.dtype.kind not in "OT"
        }
        graph, tiles = self._graph, self._tiles
        for stale in self.folder.glob(f"{_BLOCK}{'[0-9a-f]' * 32}.npz"):
            stale.unlink()
        present = {str(file) for file in self.folder.iterdir()}
        for key in tiles:
            file = str(self._tile_files[key])
            graph[key] = (
                Task(key, _load_piece, file)
                if file in present
                else Task(key, _save_piece, file, graph[key])
            )
        blocks = [key for array in lazy.values() for key in flatten(array.__dask_keys__())]
        saves = {f"xcolloc-save-{fingerprint(k, str(self.folder))}": k for k in blocks}
        graph |= {
            name: Task(name, _save_block, self._file(key), TaskRef(key))
            for name, key in saves.items()
        }
        last = f"xcolloc-saved-{fingerprint(list(saves))}"
        graph[last] = Task(last, len, List(*map(TaskRef, saves)))
        self._run(Delayed(last, graph), len(tiles) + len(blocks), progress)
        finished = self._ds.copy()
        for name, array in lazy.items():
            label = f"xcolloc-load-{fingerprint(array.name, str(self.folder))}"
            keys = {(label, *key[1:]): self._file(key) for key in flatten(array.__dask_keys__())}
            loads = {key: Task(key, _load_block, file) for key, file in keys.items()}
            finished.variables[name].data = dask.array.Array(
                loads, label, array.chunks, array.dtype
            )
        return finished

    def _run(self, work: Delayed, total: int, progress: Progress) -> None:
        """Compute the work, with a bar that counts files, which suits every scheduler."""
        done = threading.Event()
        of_other_runs = len(list(self.folder.glob("*.npz"))) - self._finished_tiles()
        with progress_bar(total, "tiles", progress) as bar:

            def watch() -> None:
                while not bar.disable and not done.wait(1.0):
                    bar.update(len(list(self.folder.glob("*.npz"))) - of_other_runs - bar.n)

            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            try:
                work.compute()
            finally:
                done.set()
                watcher.join()
            bar.update(total - bar.n)


def _tile_names(graph: dict[Any, Any], tiles: list[Any]) -> dict[Any, str]:
    """Name tiles by their work and their input's values, not by a file's name and date."""
    chunks = {}
    for tile in tiles:
        if tile[0] not in chunks:
            chunks[tile[0]] = _input_chunks(graph, [key for key in tiles if key[0] == tile[0]])
    keys = list(dict.fromkeys(key for inputs in chunks.values() for key in inputs))
    last = f"xcolloc-digests-{fingerprint([str(key) for key in keys])}"
    tasks = {(last, k): Task((last, k), fingerprint, TaskRef(key)) for k, key in enumerate(keys)}
    work = graph | tasks | {last: Task(last, list, List(*map(TaskRef, tasks)))}
    digests = dict(zip(keys, Delayed(last, work).compute() if keys else [], strict=True))
    of_stage = {
        name: fingerprint([digests[key] for key in inputs]) for name, inputs in chunks.items()
    }
    return {key: fingerprint(portable(key), of_stage[key[0]]) for key in tiles}


def _input_chunks(graph: dict[Any, Any], tiles: list[Any]) -> list[Any]:
    """List the chunks of dask arrays that these tiles read, in an order free of their names."""
    seen, waiting = set(tiles), list(tiles)
    while waiting:
        needed = {key for key in graph[waiting.pop()].dependencies if is_stage(key)} - seen
        seen |= needed
        waiting += needed
    return [key for stage in sorted(seen, key=portable) for key in _chunks_in(graph[stage])]


def _chunks_in(node: Any) -> Iterator[Any]:
    if isinstance(node, TaskRef) and not is_stage(node.key):
        yield node.key
    for argument in node.args if isinstance(node, Task) else ():
        yield from _chunks_in(argument)


def _save(file: str, arrays: dict[str, Any]) -> None:
    if not Path(file).parent.is_dir():
        raise CollocError(
            f"A worker cannot see {Path(file).parent}. Write to a file system that all workers "
            "share."
        )
    with atomic(file) as temporary, temporary.open("wb") as out:
        np.savez(out, **arrays)


def _save_block(file: str, block: Any) -> None:
    _save(file, {"block": block})


def _load_block(file: str) -> Any:
    with np.load(file) as data:
        return data["block"]


def _save_piece(file: str, piece: PatchResult) -> PatchResult:
    arrays = {f"index/{k}": as_indices(index) for k, index in enumerate(piece.index)}
    arrays |= {f"column/{name}": column for name, column in piece.columns.items()}
    _save(file, arrays | {"weights": piece.weights})
    return piece


def _load_piece(file: str) -> PatchResult:
    with np.load(file) as data:
        index = tuple(data[f"index/{k}"] for k in range(data["weights"].ndim))
        columns = {
            name.removeprefix("column/"): data[name]
            for name in data.files
            if name.startswith("column/")
        }
        return PatchResult(index, data["weights"], columns)
