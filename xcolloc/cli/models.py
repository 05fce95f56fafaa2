"""Models of the signal and of the noise, from the words of a command."""

from typing import Any

from xcolloc import api
from xcolloc.covariance.model import MODEL_KINDS, Model
from xcolloc.errors import CollocError, one_of


def covariance_model(words: list[str] | None) -> Model | None:
    if words is None:
        return None
    known = {
        name: kind
        for name, kind in MODEL_KINDS.items()
        if name in api.__all__ and name not in ("CovarianceModel", "DegreeVariances")
    }
    kind = known[one_of("covariance model", words[0], known)]
    try:
        return kind(**{key: float(value) for key, value in (word.split("=") for word in words[1:])})
    except (TypeError, ValueError) as error:
        raise CollocError(
            f"--covariance {' '.join(words)}: {error}. Give the arguments as NAME=NUMBER."
        ) from error


def noise_model(text: str) -> float | api.Noise:
    """Read a standard deviation, and the parts that may follow it."""
    white, *words = text.split(",")
    try:
        parts: dict[str, Any] = {}
        for name, value in (word.strip().split(":") for word in words):
            parts[name] = float(value) if name != "by" else None if value == "none" else value
        return api.Noise(float(white), **parts) if parts else float(white)
    except (TypeError, ValueError) as error:
        raise CollocError(
            f"--noise is {text!r}. Give a number such as 0.5, or parts such as "
            "0.5,correlated:2,length:5000,offset:3,by:arc."
        ) from error
