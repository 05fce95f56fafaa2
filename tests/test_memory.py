"""Jobs within the stated limits that would not fit in memory."""

import pytest

import xcolloc as xc
from tests.support import MODEL, G, scatter
from xcolloc.data.results.target import Target
from xcolloc.support import limits

REGION = (10, 11, 46, 47)
JOBS = {
    "estimate": lambda ds, at: ds.colloc.estimate(G, spacing=3e-5, progress=False),
    "estimate at a target": lambda ds, at: ds.colloc.estimate(G, at, progress=False),
    "predict": lambda ds, at: ds.colloc.predict(G, at, covariance=MODEL),
    "a solution": lambda ds, at: ds.colloc.fit(MODEL).predict(G, at),
    "a grid on a map": lambda ds, at: xc.grid((3e5, 3.3e5, 6e6, 6.03e6), 1, crs="EPSG:32719"),
    "one long axis": lambda ds, at: xc.grid((0, 100, 46, 46), 1e-7),
    "all sites": lambda ds, at: Target(at).sites,
}


@pytest.mark.parametrize("job", JOBS)
def test_a_billion_nodes_are_refused(monkeypatch, job):
    monkeypatch.setattr(limits, "_of_machine_or_container", lambda: 4e9)
    ds = scatter(10, REGION).assign({G: ("point", [1.0, -1.0] * 5)}).colloc.declare(G, noise=1)
    with pytest.raises(xc.CollocError, match=r"may use 4\.0 GB.*spacing"):
        JOBS[job](ds, xc.grid(REGION, 3e-5))


def test_a_table_that_would_not_fit_is_refused(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("lon,lat\n" + "10.5,45.5\n" * 1000)
    monkeypatch.setattr(limits, "_of_machine_or_container", lambda: 20e3)
    with pytest.raises(xc.CollocError, match=r"Reading .*a\.csv needs"):
        xc.read_table(tmp_path / "a.csv")
