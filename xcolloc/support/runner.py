"""Work is written once, as stages of independent calls, and then run at once or as a dask graph."""

import dataclasses
import hashlib
import math
import pickle
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xcolloc.errors import CollocError
from xcolloc.support.threads import map_threads, run_alone

Progress = bool | str
# A value if the runner computes at once, else a reference to a task's result.
Ref = Any

TILE_STAGE = "tile"


def progress_bar(total: int, description: str, progress: Progress) -> Any:
    """With "auto" the bar shows on a terminal or in a notebook, once two seconds have passed."""
    from tqdm.auto import tqdm

    if progress not in (True, False, "auto"):
        raise CollocError(f'progress is {progress!r}; give True, False or "auto".')
    automatic = progress == "auto"
    return tqdm(
        total=total,
        desc=description,
        disable=None if automatic else not progress,
        delay=2 if automatic else 0,
        leave=not automatic,
    )


def fingerprint(*things: Any) -> str:
    """A digest that is the same in every process for equal contents."""
    digest = hashlib.sha256()

    def add(thing: Any) -> None:
        digest.update(type(thing).__name__.encode())
        if isinstance(thing, np.ndarray):
            digest.update(repr((thing.shape, thing.dtype)).encode())
            plain = thing.astype(str) if thing.dtype.kind in "OT" else thing
            digest.update(np.ascontiguousarray(plain).reshape(-1).view(np.uint8).data)
        elif isinstance(thing, dict):
            add(sorted(thing.items(), key=lambda item: str(item[0])))
        elif isinstance(thing, list | tuple):
            digest.update(str(len(thing)).encode())
            for item in thing:
                add(item)
        elif hasattr(thing, "__dask_keys__"):
            add(thing.name)
        elif dataclasses.is_dataclass(thing):
            add([getattr(thing, item.name) for item in dataclasses.fields(thing)])
        elif thing is None or isinstance(thing, str | int | float | np.generic | range):
            digest.update(repr(thing).encode())
        else:
            digest.update(pickle.dumps(thing))

    add(things)
    return digest.hexdigest()[:32]


class Runner:
    """Runs each stage at once, on this machine's threads."""

    is_lazy = False

    def __init__(self, progress: Progress = False) -> None:
        self._progress = progress

    def share(self, name: str, value: Any) -> Ref:
        """A value that many calls need."""
        return value

    def map(
        self,
        stage: str,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        *,
        long: bool = False,
    ) -> list[Ref]:
        """An argument may be a reference, or a list or dict of references."""
        if not long:
            return map_threads(lambda arguments: function(*arguments), calls)
        lock = threading.Lock()
        with progress_bar(len(calls), stage, self._progress) as bar:

            def call(arguments: tuple[Any, ...]) -> Any:
                result = function(*arguments)
                with lock:
                    bar.update()
                return result

            return map_threads(call, calls)

    def call(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Ref:
        return self.map(stage, function, [arguments])[0]

    def compute(self, refs: list[Ref]) -> list[Any]:
        return refs

    def array(
        self, name: str, blocks: list[Ref], chunks: tuple[tuple[int, ...], ...], dtype: Any
    ) -> Any:
        """The entry `name` of each block, which is a dict, put together. Blocks are in C order."""
        nested = np.empty(len(blocks), dtype=object)
        for k, block in enumerate(blocks):
            nested[k] = block[name]
        return np.block(nested.reshape([len(lengths) for lengths in chunks]).tolist())


def _as_dict(keys: tuple[Any, ...], values: list[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values, strict=True))


class LazyRunner(Runner):
    """Builds a dask graph whose keys follow from `token`, which must cover all inputs."""

    is_lazy = True

    def __init__(self, token: str) -> None:
        super().__init__()
        self._token = token
        self._tasks: dict[Any, Any] = {}
        self._inputs: dict[str, Any] = {}
        self._stages = 0

    def retoken(self, *more: Any) -> None:
        """Later stages also depend on `more`."""
        self._token = fingerprint(self._token, *more)

    def _name(self, stage: str) -> str:
        self._stages += 1
        return f"xcolloc-{stage}-{fingerprint(self._token, self._stages)}"

    def block_of(self, array: Any, index: tuple[int, ...]) -> Ref:
        from dask.task_spec import TaskRef

        self._inputs[array.name] = array
        return TaskRef((array.name, *index))

    def share(self, name: str, value: Any) -> Ref:
        from dask.task_spec import DataNode, TaskRef

        key = self._name(name)
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def map(
        self,
        stage: str,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        *,
        long: bool = False,
    ) -> list[Ref]:
        from dask.task_spec import List, Task, TaskRef

        def nested(argument: Any) -> Any:
            if type(argument) is dict:
                return Task(None, _as_dict, tuple(argument), List(*argument.values()))
            return List(*argument) if type(argument) is list else argument

        name, refs = self._name(stage), []
        for number, arguments in enumerate(calls):
            key = (name, number)
            self._tasks[key] = Task(key, run_alone, function, *map(nested, arguments))
            refs.append(TaskRef(key))
        return refs

    def _graph(self, name: str, last: dict[Any, Any]) -> Any:
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        inputs = list(self._inputs.values())
        work = f"xcolloc-work-{fingerprint(self._token, self._stages)}"
        below = HighLevelGraph.from_collections(work, dict(self._tasks), inputs)
        layers = {**below.layers, name: MaterializedLayer(last)}
        return HighLevelGraph(layers, {**below.dependencies, name: {work}})

    def compute(self, refs: list[Ref]) -> list[Any]:
        from dask.delayed import Delayed
        from dask.task_spec import List, Task

        key = f"xcolloc-plan-{fingerprint([ref.key for ref in refs])}"
        return list(Delayed(key, self._graph(key, {key: Task(key, list, List(*refs))})).compute())

    def array(
        self, name: str, blocks: list[Ref], chunks: tuple[tuple[int, ...], ...], dtype: Any
    ) -> Any:
        import operator

        import dask.array
        from dask.task_spec import Task

        label = f"{name}-{fingerprint(name, blocks[0].key)}"
        places = np.ndindex(*(len(lengths) for lengths in chunks))
        keys = [(label, *place) for place in places]
        assert len(keys) == len(blocks) == math.prod(map(len, chunks))
        last = {k: Task(k, operator.getitem, b, name) for k, b in zip(keys, blocks, strict=True)}
        meta = np.empty((0,) * len(chunks), dtype)
        return dask.array.Array(self._graph(label, last), label, chunks, meta=meta)
