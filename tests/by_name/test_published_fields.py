"""Downloads of global models. The files are small ones in ICGEM's layout, with own checksums."""

import hashlib
import socket
from dataclasses import replace

import pytest

import xcolloc as xc
from tests.support import G, N, stations
from xcolloc.reference import catalogue

NAME, AT = "EIGEN-6C4", xc.points([10.0, 120.0], [45.0, -20.0])
TEXT = """product_type gravity_field
modelname as_in_the_file
earth_gravity_constant 0.3986004415E+15
radius 0.6378136460E+07
max_degree 3
errors formal
tide_system zero_tide
end_of_head ====
gfc 0 0 1.0 0.0 0 0
gfc 2 0 -4.84169e-04 0.0 1e-11 0.0
gfc 2 1 -2.0e-10 1.5e-9 1e-11 1e-11
gfc 3 0 9.6e-07 0.0 1e-11 0.0
gfc 3 1 2.0e-06 2.5e-07 1e-11 1e-11
gfc 3 2 9.0e-07 -6.2e-07 1e-11 1e-11
gfc 3 3 7.2e-07 1.4e-06 1e-11 1e-11
"""
STATIC = TEXT + "gfc 2 2 2.4e-06 -1.4e-06 3e-11 4e-11\n"
VARYING = TEXT + "gfct 2 2 2.4e-06 -1.4e-06 0 0 20100101\ntrnd 2 2 1e-8 0 0 0\n"


@pytest.fixture
def publish(mirror, monkeypatch):
    def publish(name=NAME, text=STATIC):
        entry = replace(catalogue.PUBLISHED[name], sha256=hashlib.sha256(text.encode()).hexdigest())
        monkeypatch.setitem(catalogue.PUBLISHED, name, entry)
        mirror.path(entry.address).write_bytes(text.encode())
        return mirror.path(entry.address)

    return publish


def test_a_model_is_fetched_once_and_parsed_once(mirror, publish, monkeypatch):
    expected = xc.ReferenceField.from_icgem(publish())
    first = xc.ReferenceField.named(NAME.lower())
    monkeypatch.setattr(catalogue, "read_icgem", None)
    again = xc.ReferenceField.named(NAME)
    assert first == again == expected and (again.name, again.tide_system) == (NAME, "zero_tide")
    assert again.error_degree_variances == pytest.approx(expected.error_degree_variances)
    assert len(mirror.requests) == 1 and mirror.cached() == [f"{NAME}.gfc", f"{NAME}.npz"]


def test_a_damaged_binary_copy_is_made_again(mirror, publish):
    publish()
    first, copy = xc.ReferenceField.named(NAME), next(mirror.cache.rglob("*.npz"))
    whole = copy.read_bytes()
    copy.write_bytes(whole[:200])
    assert xc.ReferenceField.named(NAME) == first and len(copy.read_bytes()) == len(whole)


def test_each_epoch_has_its_own_copy(publish):
    file = publish("GOCO06s", VARYING)
    for epoch, year in (None, 2010.0), ("2020-01-01", 2020.0), (None, 2010.0):
        expected = xc.ReferenceField.from_icgem(file, epoch=year)
        assert xc.ReferenceField.named("GOCO06s", epoch=epoch).checksum == expected.checksum
    with pytest.raises(xc.CollocError, match="does not vary with time"):
        xc.ReferenceField.named("EGM96", epoch=2010)


def test_the_default_of_a_varying_model_has_no_season(publish):
    seasons = "acos 2 2 1e-9 0 0 0 1.0\nasin 2 2 1e-9 0 0 0 1.0\n"
    (plain := publish("GOCO06s", VARYING + seasons).with_name("plain.gfc")).write_text(VARYING)
    mean, january = (xc.ReferenceField.named("GOCO06s", epoch=each) for each in (None, 2010.0))
    assert mean.checksum == xc.ReferenceField.from_icgem(plain, epoch=2010.0).checksum
    assert mean.checksum != january.checksum
    # 0.3 took January for the default, and what it removed is restored.
    ds = stations(10)
    assert ds.colloc.remove(january).colloc.restore("GOCO06s")[G].values == pytest.approx(
        ds[G].values
    )


@pytest.mark.parametrize("failure", [KeyboardInterrupt, xc.CollocError])
def test_a_verified_download_stays_and_others_may_read_it(mirror, publish, monkeypatch, failure):
    def fail(*arguments, **options):
        raise failure

    usual_mode = publish().stat().st_mode
    monkeypatch.setattr(catalogue, "read_icgem", fail)
    with pytest.raises(failure):
        xc.ReferenceField.named(NAME)
    assert next(mirror.cache.rglob("*.gfc")).stat().st_mode == usual_mode


def test_a_broken_download_is_tried_again(mirror, publish):
    file, mirror.breaks = publish(), 2
    assert xc.ReferenceField.named(NAME) == xc.ReferenceField.from_icgem(file)
    assert len(mirror.requests) == 3


@pytest.mark.parametrize("fault", ["broken", "other", "missing"])
def test_a_failure_leaves_nothing_behind(mirror, publish, fault):
    file, mirror.breaks = publish(), 9 * (fault == "broken")
    if fault == "other":
        file.write_text(VARYING)
    elif fault == "missing":
        file.unlink()
    cause = {"broken": "", "other": "another checksum", "missing": "404"}[fault]
    with pytest.raises(xc.CollocError, match=f"could not be fetched .*{cause}"):
        xc.ReferenceField.named(NAME)
    assert not mirror.cache.exists()


def test_with_no_network_the_message_says_where_to_put_the_file(mirror, publish, monkeypatch):
    file, address = publish(), catalogue.PUBLISHED[NAME].address
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("XCOLLOC_MIRROR", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(xc.CollocError) as caught:
            xc.ReferenceField.named(NAME)
        place = mirror.cache / address.removeprefix("https://")
        assert f"fetch {address} by other means and save it as {place}." in str(caught.value)
        place.parent.mkdir(parents=True)
        place.write_text(VARYING)
        with pytest.raises(xc.CollocError, match="is not the published file"):
            xc.ReferenceField.named(NAME)
        place.write_bytes(file.read_bytes())
        assert xc.ReferenceField.named(NAME) == xc.ReferenceField.from_icgem(file)


def test_a_progress_bar_counts_the_bytes(publish, capsys):
    publish()
    xc.ReferenceField.named(NAME, progress=True)
    assert f"{len(STATIC)}/{len(STATIC)}" in capsys.readouterr().err


def test_a_name_serves_as_the_reference_and_a_stored_plan_finds_it_again(publish):
    field, ds = xc.ReferenceField.from_icgem(publish()), stations(40)
    assert ds.colloc.remove(NAME)[G].equals(ds.colloc.remove(field)[G])
    at = xc.points(12, 42, 0)
    result = ds.colloc.estimate(N, at, reference=NAME, progress=False)
    assert f"xc.ReferenceField.named({NAME!r}, 3)" in result.same_as
    assert result.colloc.plan_used.run(ds, at, progress=False)[N].equals(result[N])


def test_an_unknown_name_is_refused_with_the_known_ones(mirror):
    with pytest.raises(xc.CollocError, match=r"EGM2008-rebuilt.*XGM2019e"):
        stations(40).colloc.estimate(G, AT, reference="EGM2020")
    assert not mirror.requests
