"""Flags that would have nothing to act on. Scripts may hold them, so they warn and are no error."""

from argparse import Namespace
from pathlib import Path

from xcolloc.errors import warn
from xcolloc.io.opening import is_text, may_lack_system
from xcolloc.support.files import expand


def warn_unused(flag: str, reason: str) -> None:
    warn(f"{flag} is not used, since {reason}. Leave it out.")


def doubt_flags(options: Namespace) -> None:
    """Those that the command line alone shows to be idle. Others warn where they would be used."""
    _doubt_reading(options)
    if options.command == "info":
        return
    if options.plot and options.no_plot:
        warn_unused("--plot", "--no-plot is given")
    if options.at and 0 in (options.height, options.spacing):
        warn_unused("--height" if options.height == 0 else "--spacing", "--at gives the positions")
    if options.density is not None and not options.terrain and options.command == "predict":
        warn_unused("--density", "there is no --terrain")
    for name in "water_density", "terrain_units", "terrain_positive":
        if getattr(options, name) is not None and not options.terrain:
            warn_unused(f"--{name.replace('_', '-')}", "there is no --terrain")
    if options.command == "predict":
        _doubt_method(options)


def _doubt_reading(options: Namespace) -> None:
    files = expand(options.files)
    target = [Path(options.at)] if getattr(options, "at", None) else []
    plain_columns = [value for value in options.columns or () if "=" not in value]
    if plain_columns and not any(map(is_text, files)):
        warn_unused("--columns", "no input is a table or a GRAVSOFT file")
    if options.gravsoft and not any(map(is_text, files + target)):
        warn_unused("--gravsoft", "no input is text")
    may_lack_crs = getattr(options, "terrain", None) or any(map(may_lack_system, files + target))
    if (
        options.crs
        and not may_lack_crs
        and (options.gravsoft or not any(map(is_text, files + target)))
    ):
        warn_unused("--crs", "no input is a table")


def _doubt_method(options: Namespace) -> None:
    if options.thin == 0:
        warn_unused("--thin", "it is 0")
    if options.cap == 0 and options.method not in ("collocation", "stokes"):
        warn_unused("--cap", f"--method {options.method} has none")
    if options.no_errors and options.method in ("triangles", "nearest", "stokes", "inverse-stokes"):
        reason = f"--method {options.method} needs it only for the errors"
        if options.covariance:
            warn_unused("--covariance", reason)
        if options.noise and options.method != "inverse-stokes" and not options.thin:
            warn_unused("--noise", reason)
