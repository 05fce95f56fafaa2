"""Progress bars."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

from xcolloc.errors import CollocError

Progress = bool | Literal["auto"]


def checked_progress(progress: Any) -> Progress:
    if progress not in (True, False, "auto"):
        raise CollocError(f'progress is {progress!r}; give True, False or "auto".')
    return "auto" if progress == "auto" else bool(progress)


def progress_bar(total: int | None, description: str, progress: Progress) -> Any:
    """With "auto" the bar shows on a terminal or in a notebook, once two seconds have passed."""
    from tqdm.auto import tqdm

    automatic = checked_progress(progress) == "auto"
    return tqdm(
        total=total,
        desc=description,
        disable=None if automatic else not progress,
        delay=2 if automatic else 0,
        leave=not automatic,
    )


@contextmanager
def dask_progress(description: str, progress: Progress) -> Iterator[None]:
    """Counts the tasks of dask's local schedulers. dask.distributed has its dashboard."""
    from dask.callbacks import Callback

    with progress_bar(None, description, progress) as bar:

        def count(graph: Any, state: dict[str, Any]) -> None:
            bar.total = sum(len(state[key]) for key in ("ready", "waiting", "running"))

        with Callback(start_state=count, posttask=lambda *_: bar.update()):
            yield
