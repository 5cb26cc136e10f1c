"""What is asked of a real STAC API, and how its failures end."""

import json

import numpy as np
import pytest
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.catalog import Choice, client, find
from cmlptr_geo.catalog.area import Area
from cmlptr_geo.catalog.catalogues import open_catalogue
from cmlptr_geo.core.grid import Grid
from cmlptr_geo.readers.storage import remote
from cmlptr_geo.settings import FuseSettings, ReadSettings
from cmlptr_geo.settings.searching import CatalogSettings


def found(hsi, catalog, earlier=(), aoi=None, **settings):
    searching = CatalogSettings(catalog=catalog, **{"date": "2024-06-12", **settings})
    return find(hsi, searching, FuseSettings(aoi=aoi), ReadSettings(), earlier)


def names(choice):
    return [sorted(verdict.items) for verdict in choice.taken]


def test_the_day_that_looks_like_the_cube_is_taken_as_a_mosaic(scene, server, monkeypatch):
    monkeypatch.setattr(client, "PAGE_SIZE", 1)
    dated = scene.hsi.assign_coords(time=np.datetime64("2024-06-12T11:00", "ns"))
    choice, (mosaic,) = found(dated, server.url, date=None)
    assert {verdict.day: verdict.reason for verdict in choice.verdicts} == {
        "2024-06-30": "taken",
        "2024-06-12": "does not look like the cube",
        "2024-06-14": "masked or empty in the sample",
    }
    np.testing.assert_array_equal(mosaic, scene.msi)
    assert len(server.asked("/search")) >= 4
    assert not server.asked("elsewhere") and not server.asked("late")


def test_the_url_of_a_collection_stands_for_its_api(scene, server):
    choice, _ = found(scene.hsi, f"{server.url}/collections/wide")
    assert names(choice) == [["wide"]]


def test_a_failed_page_keeps_the_earlier_ones(scene, server, monkeypatch):
    monkeypatch.setattr(client, "PAGE_SIZE", 1)
    server.state(faults=[["/search", 400, 99, 1]])
    with pytest.warns(CmlptrWarning) as caught:
        choice, _ = found(scene.hsi, server.url, collection="zones")
    assert len(choice.taken[0].items) == 1
    assert "only the first 1 items" in str(caught[0].message)


def test_tiles_of_two_zones_are_joined_in_that_of_the_cube(scene, server):
    choice, (mosaic,) = found(scene.hsi, server.url, collection="zones")
    assert choice.taken[0].items == ("zone32", "zone33") and choice.taken[0].clear > 0.95
    np.testing.assert_array_equal(
        mosaic.sel(x=scene.msi.x[:30], y=scene.msi.y), scene.msi[..., :30]
    )


def test_only_items_over_the_area_of_interest_are_opened(scene, server):
    left, bottom, _, top = scene.hsi.rio.bounds()
    ring = [(left, bottom), (left + 300, bottom), (left, top)]
    choice, _ = found(scene.hsi, server.url, aoi={"type": "Polygon", "coordinates": [ring]})
    assert names(choice) == [["west"]]
    assert not server.asked("east")


@pytest.mark.parametrize("cap", ["MOST_PAGES", "MAX_ITEMS"])
def test_pages_and_items_are_capped(scene, server, monkeypatch, cap):
    monkeypatch.setattr(client, "PAGE_SIZE", 1)
    monkeypatch.setattr(client, cap, 1)
    with pytest.warns(CmlptrWarning, match="lower `days`"):
        choice, _ = found(scene.hsi, server.url, collection="sentinel-2-l2a")
    assert len(choice.verdicts) == 1 and len(server.asked("/search")) <= 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"date": "2020-01-01"}, "no item of sentinel-2-l2a .* 2019-12-02 to 2020-01-31; raise"),
        ({"date": "2024-06-14", "days": 0}, "masked or empty over the cube; raise `days`"),
        ({"collection": "s2"}, r"no collection s2; .*such as .*patchy"),
        ({"collection": "local"}, "cannot use 2024-06-12 .*local"),
        ({"date": None}, "lacks its date; give `date`"),
    ],
)
def test_a_search_that_gives_nothing_says_why(scene, server, settings, message):
    with pytest.raises(CmlptrError, match=message):
        found(scene.hsi, server.url, **settings)


@pytest.mark.parametrize("fault", [429, 502, "cut", "stall"])
def test_a_file_that_fails_once_is_read_again(scene, server, monkeypatch, fault):
    monkeypatch.setattr(remote, "STALL_SECONDS", 2 if fault == "stall" else 30)
    server.state(faults=[["west.tif", fault, 1 if fault == "stall" else 2]])
    _, (mosaic,) = found(scene.hsi, server.url, date="2024-06-30", days=0)
    np.testing.assert_array_equal(mosaic, scene.msi)
    assert server.state()["faults"][0][2] == 0


def test_a_dead_link_costs_only_its_day(scene, server):
    with pytest.warns(CmlptrWarning, match="leaving out dead \\(2024-06-12\\)"):
        choice, _ = found(scene.hsi, server.url, collection="patchy")
    assert names(choice) == [["alive"]]


@pytest.mark.parametrize(
    ("fault", "words"),
    [(429, "Too Many"), (503, "Unavailable"), ("cut", "broke off"), ("stall", "did not answer")],
)
def test_a_failing_search_is_tried_a_few_times(server, monkeypatch, fault, words):
    api = open_catalogue(client.Provider(f"{server.url}?key=secret"))
    server.state(faults=[["/search", fault, 99]])
    with monkeypatch.context() as patch, pytest.raises(CmlptrError, match=words) as refusal:
        patch.setattr(remote, "STALL_SECONDS", 0.05 if fault == "stall" else 30)
        api.listed("sentinel-2-l2a", ["west"])
    assert "secret" not in str(refusal.value)
    attempts = remote.THROTTLED_ATTEMPTS if fault in (429, 503) else remote.ATTEMPTS
    assert server.state()["faults"][0][2] == 99 - attempts

    server.state(faults=[["/search", fault, remote.ATTEMPTS - 1]] * (fault != "stall"))
    assert [item.id for item in api.listed("sentinel-2-l2a", ["west"])] == ["west"]
    assert server.asked("/search")[-1][0].endswith("key=secret")


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("{}/collections", "does not answer as a STAC API"),
        ("{}/files/0/west.tif", "does not answer as a STAC API"),
        ("{}/files/0/nothing", "answered 404"),
        ("earth-serch", "give earth-search, planetary-computer, or the URL"),
        ("items.json", "or the URL"),
    ],
)
def test_a_wrong_address_is_refused(scene, server, address, message):
    with pytest.raises(CmlptrError, match=message):
        found(scene.hsi, address.format(server.url))


def test_an_earlier_choice_holds_only_for_the_same_question(scene, server):
    stored = json.loads(found(scene.hsi, "Earth Search")[0].as_tag())

    def again(items, **settings):
        stored["dates"][0]["items"] = items
        earlier = [Choice.from_tag(json.dumps(stored))]
        return names(found(scene.hsi, "earth-search", earlier, **settings)[0])

    assert again(["changed"]) == [["changed"]]
    assert again(["changed"], days=29) == [["east", "west"]]
    with pytest.raises(CmlptrError, match="no longer has withdrawn"):
        again(["withdrawn"])
    assert Choice.from_tag(json.dumps(stored | {"version": 2})) is None


def test_a_cube_across_the_antimeridian_is_searched_on_both_sides():
    area = Area.of(
        Grid(CRS.from_epsg(32760), Affine(30, 0, 805e3, 0, -30, 815e4), (999, 999)), None
    )
    (west, _, edge, _), (other_edge, _, east, _) = area.boxes
    assert 179.7 < west < edge == 180 and -180 == other_edge < east < -179.7

    def covered(west, east):
        ring = [[west, -20], [east, -20], [east, -10], [west, -10]]
        return area.covered_by({"geometry": {"type": "Polygon", "coordinates": [ring]}})

    assert 0.3 < covered(179, 180).mean() < 0.7
    assert (covered(179, 180) | covered(-180, -179)).all() and covered(-180, 180).all()
