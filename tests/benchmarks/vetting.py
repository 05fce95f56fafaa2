"""What the vetting refuses that it should pass, and passes that it should refuse."""

import itertools

import numpy as np

import xcolloc as xc
from tests import spoiling
from tests.spoiling import SPOILS, as_observed, spoiled, strips
from xcolloc.pipeline.vetting.verdicts import Use
from xcolloc.pipeline.vetting.vet import vetted

# Inland, from plains to mountains.
PLACES = [(-99, 38), (-110, 41), (-55, -14), (3, 47), (24, -20), (80, 20), (104, 35), (134, -24)]


def _passes(ds):
    try:
        return not vetted(ds, Use(needs_heights=True, converts=True, loads_full_field=True)).notes
    except xc.CollocError:
        return False


def vetting():
    """simulated surveys that are refused or changed"""
    seeds = range(10_000, 10_500)
    wrongly = [seed for seed in seeds if not _passes(spoiling.made_up(seed))]
    print(f"sound surveys of any kind: {len(wrongly)} of {len(seeds)} {wrongly or ''}")
    random = np.random.default_rng(28)
    surveys = [spoiling.on_the_earth(random, place, width=1.0) for place in PLACES]
    print(f"of {len(PLACES)} surveys of 1°: anomalies whole, one group of 4; gravity whole, of 4")
    for how in ("nothing", *SPOILS):
        counts = []
        for name, count in itertools.product(("gravity_anomaly", "gravity"), (1, 4)):
            found = 0
            for lon, lat, height, values in surveys:
                values = as_observed(lat, height, values) if name == "gravity" else values
                columns, groups = (lon, lat, height, values), strips(lon, count)
                if how == "nothing":
                    found += not _passes(spoiling.survey(*columns, name, groups))
                else:
                    found += not _passes(spoiled(columns, name, groups, count // 3, how))
            counts.append(found)
        print(f"{how:18}", *counts, flush=True)
