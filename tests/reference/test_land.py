import numpy as np
import pytest

from xcolloc.reference.land import is_land


def test_known_places():
    land = {"Paris": (2.35, 48.86), "Hawaii": (204.5, 19.6), "South Pole": (0, -90)}
    sea = {"North Sea": (3, 56), "Pacific": (180, 0), "North Pole": (0, 90), "none": (np.nan, 0)}
    assert is_land(*np.array(list(land.values())).T).all()
    assert not is_land(*np.array(list(sea.values())).T).any()


def test_land_is_29_percent_of_the_earth(rng):
    lon, lat = rng.uniform(0, 360, 200_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 200_000)))
    assert is_land(lon, lat).mean() == pytest.approx(0.29, abs=0.005)
