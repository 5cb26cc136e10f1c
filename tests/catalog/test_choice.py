"""Which items are taken from catalogues as they really are. These are static ones, on disk."""

import json

import numpy as np
import pytest

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.catalog import Choice, catalogues
from cmlptr_geo.readers import account_of, open_cube
from tests.catalog.servers import item
from tests.catalog.test_search import found, names
from tests.readers.loopback import serving
from tests.scenes import save

C1, OLDER = "sentinel-2-c1-l2a", "sentinel-2-l2a"
pytestmark = pytest.mark.filterwarnings("error::cmlptr_geo.CmlptrWarning")


class Static:
    """A catalog.json that links to each item added."""

    def __init__(self, folder):
        self.folder, self.links = folder, []

    def add(self, name, day, image, collection=OLDER, assets=None, **properties):
        save(image, self.folder / f"{name}.tif")
        assets = assets or {"data": {"href": f"./{name}.tif"}}
        fields = item(name, day, image, assets, collection, **properties)
        (self.folder / f"{name}.json").write_text(json.dumps(fields))
        self.links.append({"rel": "item", "href": f"./{name}.json"})
        return self.folder / f"{name}.tif"

    def sentinel2(self, name, day, image, bands, collection=C1):
        """With an asset for each band; those from B05 on are at 20 m."""
        assets = {}
        for band, values in zip(bands, image, strict=False):
            values = values.expand_dims("band").drop_vars(["wavelength", "fwhm"], errors="ignore")
            if band not in ("B02", "B03", "B04", "B08"):
                values = values.rio.reproject(values.rio.crs, resolution=20)
            values.rio.to_raster(self.folder / f"{name}-{band}.tif")
            assets[band] = {"href": f"./{name}-{band}.tif"}
        classes = (image[:1] * 0 + 4).astype("uint8")
        classes.rio.write_nodata(None).rio.to_raster(self.folder / f"{name}-scl.tif")
        assets["scl"] = {"href": f"./{name}-scl.tif"}
        self.add(name, day, image, collection, assets, platform="sentinel-2a")

    def __str__(self):
        path = self.folder / "catalog.json"
        path.write_text(json.dumps({"type": "Catalog", "id": "made", "links": self.links}))
        return str(path)


@pytest.fixture
def static(tmp_path):
    return Static(tmp_path)


def account(dates):
    return "\n".join(str(entry) for date in dates for entry in account_of(open_cube(date)))


def test_each_tile_comes_from_the_best_collection_that_has_it(scene, static):
    static.add("c1-west", "2024-06-12", scene.msi[..., :60], C1)
    static.add("older-west", "2024-06-12", scene.msi[..., :60] + 0.1).unlink()
    static.add("older-east", "2024-06-12", scene.msi[..., 48:])
    choice, dates = found(scene.hsi, str(static))
    np.testing.assert_array_equal(dates[0], scene.msi)
    assert f"Leaving out older-west: {C1} has the same day and ground" in account(dates)

    static.add("newer", "2024-06-12", scene.msi, C1)
    again, dates = found(scene.hsi, str(static), [Choice.from_tag(choice.as_tag())])
    assert names(again) == [["c1-west", "older-east"]]
    np.testing.assert_array_equal(dates[0], scene.msi)


@pytest.mark.parametrize("collection", [C1, OLDER])
@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_a_dead_duplicate_costs_only_itself(scene, static, collection, fault):
    dead = static.add("z-dead", "2024-06-12", scene.msi, collection)
    static.add("alive", "2024-06-12", scene.msi)
    if fault == "missing":
        dead.unlink()
    else:
        save(scene.msi, dead, compress="deflate")
        data = dead.read_bytes()
        dead.write_bytes(data[:9000] + bytes(20_000) + data[29_000:])
    with pytest.warns(CmlptrWarning, match=r"leaving out z-dead \(2024-06-12\)"):
        choice, dates = found(scene.hsi, str(static))
    assert names(choice) == [["alive"]]
    np.testing.assert_array_equal(dates[0], scene.msi)


def test_an_item_without_its_10_m_bands_is_a_last_resort(scene, static):
    whole, coarse = ("B02", "B03", "B04", "B08", "B11", "B12"), ("B11", "B12")
    static.sentinel2("incomplete", "2024-06-12", scene.msi[4:], coarse)
    with pytest.warns(CmlptrWarning, match="lacks all its 10 m bands"):
        assert names(found(scene.hsi, str(static))[0]) == [["incomplete"]]
    static.sentinel2("west", "2024-06-12", scene.msi[..., :60], whole)
    with pytest.warns(CmlptrWarning, match="lacks all its 10 m bands"):
        assert names(found(scene.hsi, str(static))[0]) == [["west"], ["incomplete"]]
    static.sentinel2("east", "2024-06-12", scene.msi[..., 48:], whole, OLDER)
    choice, dates = found(scene.hsi, str(static))
    assert names(choice) == [["east", "west"]] and dates[0].rio.resolution() == (10, -10)
    assert "lacks all its 10 m bands" in account(dates)


@pytest.mark.parametrize("flag", [True, False])
@pytest.mark.parametrize("is_wrong", [True, False])
def test_tiles_that_differ_by_the_offset_where_they_overlap_are_levelled(
    scene, static, flag, is_wrong
):
    for name, part, applied, stated in (
        ("west", scene.msi[:1, :, :60], False, {}),
        ("east", scene.msi[:1, :, 48:], flag != is_wrong, {"earthsearch:boa_offset_applied": flag}),
    ):
        assets = {"B02": {"href": f"./{name}.tif", "raster:bands": [{"scale": 1, "offset": -0.1}]}}
        assets["scl"] = {"href": "./absent.tif"}
        stored = part + (0 if applied else 0.1)
        static.add(name, "2024-06-12", stored, assets=assets, platform="sentinel-2a", **stated)
    with pytest.warns(CmlptrWarning) as caught:
        _, (day,) = found(scene.hsi, str(static))
    np.testing.assert_allclose(day, scene.msi[:1], atol=1e-6)
    assert any("east.json differs by 0.1" in str(w.message) for w in caught) == is_wrong


def test_days_are_taken_until_the_ground_is_covered(scene, static):
    """The last piece of ground is too small to count for its detail, and its day is far off."""
    holed = scene.msi.copy()
    holed[:, :9, :12] = np.nan
    for day in range(10, 20):
        static.add(f"holed{day}", f"2024-06-{day}", holed)
    with pytest.warns(CmlptrWarning, match="about 1% .* masked or empty on every day"):
        assert len(found(scene.hsi, str(static))[0].taken) == 1
    static.add("corner", "2024-07-10", scene.msi[:, :12, :15])
    assert names(found(scene.hsi, str(static))[0])[1:] == [["corner"]]


def test_ground_that_stays_uncovered_is_explained(scene, static):
    def warning(**settings):
        with pytest.warns(CmlptrWarning) as caught:
            found(scene.hsi, str(static), **settings)
        return str(caught[-1].message)

    static.add("west", "2024-06-12", scene.msi[..., :48])
    assert "50% of the cube's area has no fine image: no item" in warning()
    east = static.add("east", "2024-06-15", scene.msi[..., 48:])
    assert "raise `max_dates`" in warning(max_dates=1)
    east.unlink()
    assert "the items that cover it cannot be read" in warning()
    found(scene.hsi.where(scene.hsi.x < scene.msi.x[48]), str(static), days=1)  # nothing is lost


def test_cover_comes_before_more_detail_at_the_limit(scene, static):
    for day in (10, 11, 12):
        noise = np.random.default_rng(day).normal(0, 0.08, scene.msi.shape).astype("f4")
        static.add(f"noisy{day}", f"2024-06-{day}", (scene.msi + noise)[..., 3:])
    static.add("edge", "2024-06-20", scene.msi[..., :3])
    assert names(found(scene.hsi, str(static), max_dates=2)[0])[1] == ["edge"]


def test_a_composite_counts_for_any_day_in_its_range(scene, static):
    year = {"start_datetime": "2024-01-01T00:00:00Z", "end_datetime": "2024-12-31T23:59:59Z"}
    static.add("year", "", scene.msi, **year, datetime=None)
    choice, _ = found(scene.hsi, str(static), days=0)
    assert choice.taken[0].day == "2024-01-01/2024-12-31"
    with pytest.raises(CmlptrError, match="no item over the cube"):
        found(scene.hsi, str(static), date="2025-06-12")


def test_a_static_catalogue_on_a_server_is_walked_only_where_it_may_hold_the_cube(scene, static):
    static.add("right", "2024-06-12", scene.msi)
    items, static.links = static.links, []
    for name, box, years in (
        ("here", [0, 40, 20, 60], ["2024-01-01T00:00:00Z", None]),
        ("elsewhere", [170, -50, -170, -30], [None, None]),
        ("earlier", [-180, -90, 180, 90], ["2001-01-01T00:00:00Z", "2002-01-01T00:00:00Z"]),
    ):
        extent = {"spatial": {"bbox": [box]}, "temporal": {"interval": [years]}}
        links = items if name == "here" else [{"rel": "item", "href": "never.json"}]
        links = [*links, {"rel": "child", "href": "catalog.json"}]
        fields = {"type": "Collection", "id": name, "extent": extent, "links": links}
        (static.folder / f"{name}.json").write_text(json.dumps(fields))
        static.links.append({"rel": "child", "href": f"{name}.json"})
    static.links.append({"rel": "item", "href": "gone.json"})
    str(static)
    with serving() as server:
        server.reset(static.folder)
        with pytest.warns(CmlptrWarning, match=r"leaving out gone\.json.*404"):
            _, dates = found(scene.hsi, f"{server.url}/catalog.json")
        np.testing.assert_array_equal(dates[0], scene.msi)
        assert not [path for path in server.requests if "never" in path]

        static.links.append({"rel": "item", "href": (static.folder / "right.json").as_uri()})
        str(static)
        with pytest.raises(CmlptrError, match="comes from a server but points at file:"):
            found(scene.hsi, f"{server.url}/catalog.json")


def test_a_static_catalogue_is_limited_in_size_and_depth(scene, static, monkeypatch):
    for level in range(20):
        links = [{"rel": "child", "href": f"{level + 1}.json"}]
        (static.folder / f"{level}.json").write_text(json.dumps({"links": links}))
    with pytest.raises(CmlptrError, match="nests catalogues over 16 deep"):
        found(scene.hsi, str(static.folder / "0.json"))
    monkeypatch.setattr(catalogues, "MAX_SEARCHED_ITEMS", 5)
    with pytest.raises(CmlptrError, match="over 5 items; it is static"):
        found(scene.hsi, str(static.folder / "0.json"))
