"""What carried the instrument."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

Platform = Literal["satellite", "ship", "aircraft", "ground"]
PLATFORMS: tuple[Platform, ...] = get_args(Platform)
PLATFORM = "platform"


def declared_platform(attrs: Mapping[Any, Any]) -> Platform | None:
    """Read the platform. Files use its attribute for missions too, which declare nothing."""
    return next((platform for platform in PLATFORMS if str(attrs.get(PLATFORM)) == platform), None)
