"""Progress bars."""

from typing import Any, Literal

from xcolloc.errors import CollocError

Progress = bool | Literal["auto"]


def checked_progress(progress: Any) -> Progress:
    if progress not in (True, False, "auto"):
        raise CollocError(f'progress is {progress!r}; give True, False or "auto".')
    return "auto" if progress == "auto" else bool(progress)


def _style(description: str, progress: Progress) -> dict[str, Any]:
    """Return tqdm's options. "auto" shows a bar on a terminal or in a notebook, after 2 s."""
    if checked_progress(progress) == "auto":
        return {"desc": description, "disable": None, "delay": 2, "leave": False}
    return {"desc": description, "disable": not progress}


def progress_bar(total: int | None, description: str, progress: Progress) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, **_style(description, progress))


def dask_progress(description: str, progress: Progress) -> Any:
    """Count the tasks of dask's local schedulers. dask.distributed has its dashboard."""
    from tqdm.dask import TqdmCallback

    return TqdmCallback(**_style(description, progress))
