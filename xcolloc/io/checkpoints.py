"""A lazy result computed into small files, so that a run that was killed can go on."""

import json
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.delayed import Delayed
from dask.task_spec import List, Task, TaskRef

from xcolloc.data.results.assembly import NOTE, PatchResult
from xcolloc.data.results.target import as_indices
from xcolloc.errors import CollocError
from xcolloc.support.build import build_name
from xcolloc.support.files import atomic
from xcolloc.support.progress import Progress, progress_bar
from xcolloc.support.runner import TILE_STAGE
from xcolloc.support.tokens import fingerprint, is_stage, portable

_MANIFEST, _BLOCK = "manifest.json", "block-"


class Checkpoints:
    """The folder `<file>.partial`, with a file for each finished tile and each finished chunk."""

    def __init__(self, path: Path, ds: xr.Dataset, resume: bool) -> None:
        self.folder, self._ds = path.with_name(f"{path.name}.partial"), ds
        self._graph = dict(ds.__dask_graph__() or {})
        self._tiles = [
            key
            for key in self._graph
            if isinstance(key, tuple) and str(key[0]).startswith(f"xcolloc-{TILE_STAGE}-")
        ]
        # Only tiles are kept for a later run, so only what they depend on must be the same.
        self._names = _tile_names(self._graph, self._tiles)
        manifest = {"xcolloc": build_name(), "inputs": fingerprint(sorted(self._names.values()))}
        if self.folder.exists():
            found = self._manifest()
            if resume and found and found["xcolloc"] != build_name():
                raise CollocError(
                    f"{self.folder} is from another build of xcolloc, {found['xcolloc']}, whose "
                    f"tiles may not fit those of this one, {build_name()}. Go on with that build, "
                    "or pass resume=False to start again."
                )
            if resume and found not in (manifest, {}):
                raise CollocError(
                    f"{self.folder} is from a run with other inputs, settings or chunks. Repeat "
                    "that run exactly, or pass resume=False to start again."
                )
            if not resume:
                self.remove()
        self.folder.mkdir(exist_ok=True)
        with atomic(self.folder / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest))

    def _manifest(self) -> dict[str, Any]:
        """Empty for a folder that was made and then left before anything was in it."""
        try:
            if all(file.suffix == ".tmp" for file in self.folder.iterdir()):
                return {}
            manifest = json.loads((self.folder / _MANIFEST).read_text())
            return {key: manifest[key] for key in ("xcolloc", "inputs")}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise CollocError(
                f"{self.folder} is in the way and is not xcolloc's. Move it."
            ) from error

    def remove(self) -> None:
        shutil.rmtree(self.folder)

    def _file(self, key: Any) -> str:
        return str(self.folder / f"{_BLOCK}{fingerprint(key)}.npz")

    def compute(self, progress: Progress) -> xr.Dataset:
        """Compute what is missing. Returns the Dataset backed by the files."""
        lazy = {
            name: v.data
            for name, v in self._ds.variables.items()
            if v.chunks and v.dtype.kind not in "OT"
        }
        graph, tiles = self._graph, self._tiles
        for stale in self.folder.glob(f"{_BLOCK}*"):
            stale.unlink()
        present = {str(file) for file in self.folder.iterdir()}
        for key in tiles:
            file = str(self.folder / f"{self._names[key]}.npz")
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
        """The bar counts files, which works under every scheduler."""
        done = threading.Event()
        with progress_bar(total, "tiles", progress) as bar:

            def watch() -> None:
                while not bar.disable and not done.wait(1.0):
                    bar.update(sum(1 for _ in self.folder.glob("*.npz")) - bar.n)

            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            try:
                work.compute()
            finally:
                done.set()
                watcher.join()
            bar.update(total - bar.n)


def _tile_names(graph: dict[Any, Any], tiles: list[Any]) -> dict[Any, str]:
    """From their work and their input's values, of which a file's name and date say nothing."""
    chunks = {}
    for tile in tiles:
        if tile[0] not in chunks:
            chunks[tile[0]] = _input_chunks(graph, [key for key in tiles if key[0] == tile[0]])
    keys = list(dict.fromkeys(key for each in chunks.values() for key in each))
    last = f"xcolloc-digests-{fingerprint([str(key) for key in keys])}"
    tasks = {(last, k): Task((last, k), fingerprint, TaskRef(key)) for k, key in enumerate(keys)}
    work = graph | tasks | {last: Task(last, list, List(*map(TaskRef, tasks)))}
    digests = dict(zip(keys, Delayed(last, work).compute() if keys else [], strict=True))
    of_stage = {name: fingerprint([digests[key] for key in each]) for name, each in chunks.items()}
    return {key: fingerprint(portable(key), of_stage[key[0]]) for key in tiles}


def _input_chunks(graph: dict[Any, Any], tiles: list[Any]) -> list[Any]:
    """The chunks of dask arrays that these tiles read, in an order free of their names."""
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
    _save(file, arrays | {"weights": piece.weights} | piece.notes)
    return piece


def _load_piece(file: str) -> PatchResult:
    with np.load(file) as data:
        index = tuple(data[f"index/{k}"] for k in range(data["weights"].ndim))
        columns = {
            name.removeprefix("column/"): data[name]
            for name in data.files
            if name.startswith("column/")
        }
        notes = {name: data[name] for name in data.files if name.startswith(NOTE)}
        return PatchResult(index, data["weights"], columns, notes)
