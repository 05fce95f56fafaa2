"""Work is written once, as stages of independent calls, and then run at once or as a dask graph."""

import hashlib
import math
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, List, Task, TaskRef

from xcolloc.errors import warnings_to
from xcolloc.support.progress import Progress, dask_progress, progress_bar
from xcolloc.support.task_warnings import TaskWarnings
from xcolloc.support.threads import map_threads, run_alone
from xcolloc.support.tokens import build_name, fingerprint

# A value if the runner computes at once, else a reference to a task's result.
Ref = Any

TILE_STAGE = "tile"


class Runner:
    """A runner that computes each stage at once, on this machine's threads."""

    is_lazy = False

    def __init__(self, progress: Progress = False) -> None:
        self.progress = progress

    def share(self, name: str, value: Any) -> Ref:
        """Return a reference to a value that many calls need."""
        return value

    def map(
        self,
        stage: str,
        function: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        *,
        long: bool = False,
    ) -> list[Ref]:
        """Run the calls. An argument may be a reference, or a list or dict of references."""
        if not long:
            return map_threads(lambda arguments: function(*arguments), calls)
        lock = threading.Lock()
        with progress_bar(len(calls), stage, self.progress) as bar:

            def call(arguments: tuple[Any, ...]) -> Any:
                result = function(*arguments)
                with lock:
                    bar.update()
                return result

            return map_threads(call, calls)

    def call(self, stage: str, function: Callable[..., Any], *arguments: Any) -> Ref:
        return self.map(stage, function, [arguments])[0]

    def compute(self, refs: list[Ref], description: str = "reading") -> list[Any]:
        return refs

    def array(
        self, name: str, blocks: list[Ref], chunks: tuple[tuple[int, ...], ...], dtype: Any
    ) -> Any:
        """Join the entry `name` of all blocks, which are dicts in C order, into one array."""
        nested = np.empty(len(blocks), dtype=object)
        for k, block in enumerate(blocks):
            nested[k] = block[name]
        return np.block(nested.reshape([len(lengths) for lengths in chunks]).tolist())


def _as_dict(keys: tuple[Any, ...], values: list[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values, strict=True))


def _task(warnings: TaskWarnings, function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings_to(warnings):
        return run_alone(function, *arguments)


class LazyRunner(Runner):
    """A runner that builds a dask graph.

    A stage's keys are a digest of its function and of all its arguments, references to earlier
    stages included. So nothing that a task depends on can be left out of its key.
    """

    is_lazy = True

    def __init__(self, progress: Progress = False) -> None:
        super().__init__(progress)
        self._tasks: dict[Any, Any] = {}
        self._inputs: dict[str, Any] = {}
        self._stages: list[str] = []
        self._inputs_in_order = hashlib.sha256()
        self._warnings = TaskWarnings.for_new_run()

    def _name(self, stage: str, *contents: Any) -> str:
        inputs = self._inputs_in_order.hexdigest()[:24]
        self._stages.append(f"xcolloc-{stage}-{fingerprint(build_name(), contents)}-{inputs}")
        return self._stages[-1]

    def block_of(self, array: Any, index: tuple[int, ...]) -> Ref:

        self._inputs[array.name] = array
        self._inputs_in_order.update(array.name.encode())
        return TaskRef((array.name, *index))

    def share(self, name: str, value: Any) -> Ref:

        key = self._name(name, value)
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

        def nested(argument: Any) -> Any:
            if type(argument) is dict:
                return Task(None, _as_dict, tuple(argument), List(*argument.values()))
            return List(*argument) if type(argument) is list else argument

        name, refs = self._name(stage, function, calls), []
        for number, arguments in enumerate(calls):
            key = (name, number)
            self._tasks[key] = Task(key, _task, self._warnings, function, *map(nested, arguments))
            refs.append(TaskRef(key))
        return refs

    def _graph(self, name: str, last: dict[Any, Any]) -> Any:

        inputs = list(self._inputs.values())
        work = f"xcolloc-work-{fingerprint(self._stages)}"
        below = HighLevelGraph.from_collections(work, dict(self._tasks), inputs)
        layers = {**below.layers, name: MaterializedLayer(last)}
        return HighLevelGraph(layers, {**below.dependencies, name: {work}})

    def compute(self, refs: list[Ref], description: str = "reading") -> list[Any]:

        key = f"xcolloc-plan-{fingerprint([ref.key for ref in refs])}"
        graph = self._graph(key, {key: Task(key, list, List(*refs))})
        with dask_progress(description, self.progress):
            return list(Delayed(key, graph).compute())

    def array(
        self, name: str, blocks: list[Ref], chunks: tuple[tuple[int, ...], ...], dtype: Any
    ) -> Any:

        label = f"{name}-{fingerprint(name, [block.key for block in blocks], chunks)}"
        places = np.ndindex(*(len(lengths) for lengths in chunks))
        keys = [(label, *place) for place in places]
        assert len(keys) == len(blocks) == math.prod(map(len, chunks))
        last = {k: Task(k, operator.getitem, b, name) for k, b in zip(keys, blocks, strict=True)}
        meta = np.empty((0,) * len(chunks), dtype)
        from dask.array import Array  # slow to import, and only lazy results need it

        return Array(self._graph(label, last), label, chunks, meta=meta)


def runner_for(is_lazy: bool, progress: Progress = False) -> Runner:
    return LazyRunner(progress) if is_lazy else Runner(progress)
