"""The full field in the package."""

import numpy as np

import xcolloc as xc
from tests.benchmarks.measuring import apart, report, seconds
from tests.support import G, N


def _first_use():
    return seconds(lambda: xc.ReferenceField.named("EGM2008-rebuilt").evaluate(G, xc.points(0, 0)))


def _remove(name):
    rng = np.random.default_rng(0)
    at = xc.points(rng.uniform(-40, 0, 526_000), rng.uniform(-40, 0, 526_000))
    ds, field = at.assign({N: ("point", np.zeros(526_000))}), xc.ReferenceField.named(name)
    return seconds(lambda: ds.colloc.remove(field))


def rebuilt():
    """EGM2008-rebuilt in a new process, and its removal from 526,000 heights in 40° × 40°"""
    apart(_first_use)  # Compiles the loops, which happens once for each installation.
    took, peak = apart(_first_use)
    report("loaded, and evaluated at a first point", took, "s", f"{peak:.2f} GB")
    (full, peak), (long, _) = apart(_remove, "EGM2008-rebuilt"), apart(_remove, "EGM2008")
    report("removed", full, "s", f"{peak:.2f} GB, {full / long:.1f} × degree 360")
