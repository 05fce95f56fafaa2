"""Warnings raised in dask tasks, brought back to the line that planned the work.

In the user's own process a task warns directly. A worker of dask.distributed sends an event, since
what it prints goes to a log that nobody reads.
"""

import functools
import sys
import uuid
from dataclasses import dataclass
from typing import Any

from xcolloc.errors import Caller, CollocWarning, current_caller

Place = tuple[str, int, str]


@functools.lru_cache(maxsize=1024)
def _caller(run: str, place: Place) -> Caller:
    """Return the one Caller of a run in this process, however many tasks carry the run's name."""
    return Caller(*place)


@dataclass(frozen=True)
class TaskWarnings:
    """The way back for a run's warnings. A client of `scheduler`, if any, listens at `topic`."""

    run: str
    place: Place
    scheduler: str | None = None
    topic: str | None = None

    @classmethod
    def for_new_run(cls) -> "TaskWarnings":
        run, place, client = uuid.uuid4().hex[:12], current_caller().place, _active_client()
        if client is None:
            return cls(run, place)
        topic = f"xcolloc-warnings-{client.id}"
        client.subscribe_topic(topic, _on_event)
        return cls(run, place, client.scheduler.address, topic)

    def __dask_tokenize__(self) -> str:
        """Return a constant, since who is warned does not change a task's result."""
        return "TaskWarnings"

    def __call__(self, message: str) -> None:
        caller, worker = _caller(self.run, self.place), _this_worker()
        if worker is None:
            caller(message)
        elif not _caller(f"{self.run} on {worker.id}", self.place).is_new(message):
            return
        elif worker.scheduler.address == self.scheduler:
            worker.log_event(self.topic, [self.run, *self.place, message])
        else:
            # Every client shows these, but at a line of its own, so the text names the user's.
            file, line, _ = self.place
            sys.modules["distributed"].warn(f"{message} (From {file}, line {line}.)", CollocWarning)


def _on_event(event: tuple[float, Any]) -> None:
    run, file, line, module, message = event[1]
    _caller(run, (file, line, module))(message)


def _active_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    is_open = isinstance(owner, sys.modules["distributed"].Client) and owner.scheduler
    return owner if is_open else None


def _this_worker() -> Any:
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None
