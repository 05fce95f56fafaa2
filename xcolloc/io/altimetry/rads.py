"""Which mean sea surface RADS subtracted. Its files hold several, and name only the command."""

import re
from collections.abc import Mapping
from typing import Any

from xcolloc.errors import CollocError

# From RADS's conf/rads.xml and conf/gdr_g.xml. It calls the one that is in use "mss".
_DEFAULT, _OF_GDR_G, _ALIAS = "mss_dtu15", "mss_hybrid23", "mss"
_STANDARD = re.compile(r"(?:-X|--xml=?)\s*\S*?gdr_([fg])\b")
# The missions whose stored anomalies its devel/rads_gen_*.sh make to the standard GDR-G.
_MISSIONS_OF_GDR_G = re.compile(
    r"(?i)(sntnl|sentinel)-?[36]|jason-?3|saral|swot|(-S|--sat=)\s*([36][a-c]|j3|sa|sw)"
)


def subtracted_surface(
    surfaces: list[str], anomaly: str, attrs: Mapping[Any, Any], of_file: Mapping[Any, Any]
) -> str:
    """Return that of the `surfaces` with which the anomaly was made, or "" if nothing tells.

    rads2nc works out "sla" on export, and copies "ssha", which rads_add_sla made. It puts its own
    command on every variable.
    """
    described = str({key: value for key, value in attrs.items() if key != "created_by"})
    if named := set(surfaces) & set(re.findall(r"mss_\w+", described)):
        return " ".join(named)
    export, stored = (_command(name, attrs, of_file) for name in ("rads2nc", "rads_add_sla"))
    if anomaly == "sla" and _ALIAS in surfaces:
        return _ALIAS
    if command := export if anomaly == "sla" else stored:
        wanted = _surface_of(command)
    elif export:
        is_of_gdr_g = _MISSIONS_OF_GDR_G.search(f"{of_file.get('mission_name')} {export}")
        wanted = _OF_GDR_G if is_of_gdr_g else _DEFAULT
    else:
        return ""
    if wanted in surfaces:
        return wanted
    if _ALIAS in surfaces and (not export or _surface_of(export) == wanted):
        return _ALIAS
    raise CollocError(
        f"RADS subtracted {wanted!r} from {anomaly!r}, and the file has only {surfaces}, which may "
        f"differ by decimetres. Export {wanted!r} too. If your RADS is set up otherwise, name its "
        "surface in prefer=."
    )


def _surface_of(command: str) -> str:
    return _OF_GDR_G if _STANDARD.findall(command)[-1:] == ["g"] else _DEFAULT


def _command(program: str, attrs: Mapping[Any, Any], of_file: Mapping[Any, Any]) -> str:
    """Find the program's last run. Each line of the history begins with its date."""
    history = sorted(str(of_file.get("history", "")).splitlines(), reverse=True)
    return next((line for line in (str(attrs.get("created_by")), *history) if program in line), "")
