"""An area of interest cuts and masks the output, and spares the tiles outside it."""

import json

import numpy as np
import pytest
from matplotlib.path import Path
from pyproj import Transformer

import cmlptr_geo as cg
from cmlptr_geo import readers
from cmlptr_geo.core.factors import Factors
from tests.align.helpers import aligned, mapped, nearest
from tests.scenes import CRS, NORTH, WEST

# Metres east and south of the scene's corner.
OUTLINE = np.array([(102, 101), (803, 104), (101, 657), (102, 101)])
HOLE = np.array([(201, 202), (303, 202), (302, 304), (201, 301), (201, 202)])


def polygon(crs="EPSG:4326"):
    move = Transformer.from_crs(CRS, crs, always_xy=True).transform
    rings = [np.transpose(move(WEST + ring[:, 0], NORTH - ring[:, 1])) for ring in (OUTLINE, HOLE)]
    return {"type": "Polygon", "coordinates": [ring.tolist() for ring in rings]}


def inside():
    centres = (np.mgrid[10:66, 10:80][::-1].reshape(2, -1).T + 0.5) * 10
    outer, hole = (Path(ring).contains_points(centres) for ring in (OUTLINE, HOLE))
    return (outer & ~hole).reshape(56, 70)


class Shape:
    def __init__(self, crs):
        self.__geo_interface__, self.crs = polygon(crs), crs


def saved(folder, document, encoding="utf-8"):
    (folder / "area.geojson").write_text(json.dumps(document), encoding)
    return folder / "area.geojson"


FORMS = {
    "a mapping": lambda folder: polygon(),
    "map coordinates": lambda folder: polygon(CRS),
    "an object with a crs": lambda folder: Shape("EPSG:3857"),
    "a feature": lambda folder: saved(folder, {"type": "Feature", "geometry": polygon()}, "utf-16"),
    "as QGIS saves it": lambda folder: saved(
        folder,
        {
            "type": "FeatureCollection",
            "crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}},
            "features": [{"type": "Feature", "geometry": g} for g in (None, polygon("EPSG:32632"))],
        },
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_output_is_cut_and_masked_and_otherwise_unchanged(scene, tmp_path, form):
    pair = aligned(scene.hsi, scene.msi, aoi=FORMS[form](tmp_path))
    assert pair.grid.bounds == (WEST + 100, NORTH - 660, WEST + 800, NORTH - 100)
    assert pair.area == (slice(-10, 62), slice(-10, 80))
    uncut = mapped(aligned(scene.hsi, scene.msi)).compute()[:, 10:66, 10:80]
    np.testing.assert_array_equal(mapped(pair).compute(), np.where(inside(), uncut, np.nan))


def test_tiles_outside_are_neither_read_nor_solved(scene, tmp_path, monkeypatch):
    hsi, msi = map(cg.open_raster, scene.save(tmp_path))
    solved = []
    result = mapped(
        aligned(hsi, msi, aoi=polygon()),
        tile=16,
        function=lambda *args: solved.append(1) or nearest(*args),
    )
    result.compute()
    touched = sum(inside()[16 * r :, 16 * c :][:16, :16].any() for r, c in np.ndindex(4, 5))
    assert len(solved) == touched < 16
    monkeypatch.delattr(type(readers.window_reader(msi)), "read")
    assert np.isnan(result.blocks[0, 3, 4].compute()).all()


def test_factors_are_masked_alike(scene):
    def factors(patch, keep):
        return Factors(np.ones((2, *nearest(patch, keep).shape[1:]), "float32"), {})

    pair = aligned(scene.hsi, scene.msi, aoi=polygon())
    tiles = pair.map_tiles(factors, tile=99, overlap=0, margin=3, count=None, name="factors")
    bands = tiles.to_delayed().item().compute().expanded(np.array([[3, 0]], "float32"))
    np.testing.assert_array_equal(bands[0], np.where(inside(), 3, np.nan))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"type": "Polygon"', "is not JSON"),
        ('{"type": "Polygon"}', "lacks 'coordinates'"),
        ('{"type": "Polygon", "coordinates": [[1, 2], [3, 4]]}', "not valid GeoJSON"),
        ('{"type": "Point", "coordinates": [13, 52]}', "holds no polygon"),
        (
            '{"type": "Polygon", "coordinates": [[[3e5, 59e5], [4e5, 59e5], [3e5, 58e5]]]}',
            "holds no pixel",
        ),
        ("[1, 2]", "found a list"),
        (
            '{"type": "Polygon", "coordinates": [[[52, 13], [53, 13], [53, 14]]]}',
            r"spans 52 13 53 14.* 13\.2\d+ 52\.5.*longitude comes first",
        ),
    ],
)
def test_a_bad_area_is_refused(scene, tmp_path, text, message):
    (tmp_path / "area.json").write_text(text)
    with pytest.raises(cg.CmlptrError, match=message):
        aligned(scene.hsi, scene.msi, aoi=tmp_path / "area.json")
