"""An area of interest cuts and masks the output, and spares the tiles outside it."""

import json
import shutil

import geopandas
import numpy as np
import pytest
import shapely.geometry
from matplotlib.path import Path
from pyproj import Transformer

import cmlptr_geo as cg
from cmlptr_geo import readers
from cmlptr_geo.core.factors import FactoredTile, Factors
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


def frame(crs="EPSG:3857"):
    shape = shapely.geometry.shape(polygon(crs))
    return geopandas.GeoDataFrame({"owner": ["private"]}, geometry=[shape], crs=crs)


def written(path, crs="EPSG:3857", **options):
    path.parent.mkdir(exist_ok=True)
    frame(crs).to_file(path, **options)
    return path


def without_prj(folder):
    written(folder / "area.shp", CRS).with_suffix(".prj").unlink()
    return folder / "area.shp"


def zipped_folder(folder):
    written(folder / "in" / "área.shp")
    (folder / "in" / "._área.shp").write_bytes(b"left by macOS")
    return shutil.make_archive(folder / "area", "zip", folder, "in")


def with_other_layers(folder, other):
    path = written(folder / "area.gpkg", layer="field")
    geopandas.GeoSeries([other], crs=CRS).to_file(path, layer="other")
    return path


def kml(folder):
    """As Google Earth saves it: with heights, and a pin in another folder."""
    outer, hole = (
        "<LinearRing><coordinates>{}</coordinates></LinearRing>".format(
            " ".join(f"{x},{y},0" for x, y in ring)
        )
        for ring in polygon()["coordinates"]
    )
    (folder / "doc.kml").write_text(
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><Folder><name>a</name><Placemark>'
        "<Point><coordinates>13,52,0</coordinates></Point></Placemark></Folder><Folder><name>b"
        f"</name><Placemark><Polygon><outerBoundaryIs>{outer}</outerBoundaryIs><innerBoundaryIs>"
        f"{hole}</innerBoundaryIs></Polygon></Placemark></Folder></Document></kml>"
    )
    return folder / "doc.kml"


def kmz(folder):
    archive = shutil.make_archive(folder / "area", "zip", folder, kml(folder).name)
    return shutil.move(archive, folder / "area.kmz")


def wkt_file(folder):
    lines = ["SRID=3857;POINT (0 0)", f"SRID=3857;{frame().geometry[0].wkt}"]
    (folder / "area.wkt").write_text("\r\n".join(lines), "utf-8-sig")
    return folder / "area.wkt"


FORMS = {
    "a GeoDataFrame": lambda folder: frame(),
    "a Shapefile": lambda folder: written(folder / "polygon (1).shp"),
    "a GeoPackage": lambda folder: shutil.move(written(folder / "a.gpkg"), folder / "new!.gpkg"),
    "a Shapefile with no CRS": without_prj,
    "a zipped folder": zipped_folder,
    "a GeoPackage with points": lambda folder: with_other_layers(folder, shapely.Point(0, 0)),
    "a layer": lambda folder: (
        f"{with_other_layers(folder, shapely.box(0, 0, 1, 1))}|layername=field"
    ),
    "KML": kml,
    "KMZ": kmz,
    "WKT": lambda folder: frame("EPSG:4326").geometry[0].wkt,
    "a WKT file": wkt_file,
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
        maps = np.ones((2, *nearest(patch, keep).shape[1:]), "float32")
        return FactoredTile(np.array([[3, 0]], "float32"), Factors(maps, {}))

    pair = aligned(scene.hsi, scene.msi, aoi=polygon())
    tiles = pair.map_tiles(factors, tile=99, overlap=0, margin=3, count=1, name="factors")
    bands = np.asarray(tiles.to_delayed().item().compute())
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
        ("POLYGON ((0 0, 1 1, x))", "not valid WKT"),
        ("POLYGON ((0 0, 1 nan, 1 0, 0 0))", "not finite"),
        ("13,52,14,53", "neither GeoJSON nor WKT"),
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


def test_a_gis_file_that_is_ambiguous_or_broken_is_refused(scene, tmp_path):
    layers = with_other_layers(tmp_path, shapely.box(0, 0, 1, 1))
    written(tmp_path / "lone.shp").with_suffix(".shx").unlink()
    (tmp_path / "broken.zip").write_text("<html>")
    for aoi, message in [
        (layers, r"layers field, other; choose one, as in 'area.gpkg\|layername=field'"),
        (f"{layers}|layername=feild", "layers field, other"),
        (tmp_path / "lone.shp", "cannot be read .*lone.shx"),
        (tmp_path / "broken.zip", "cannot be read"),
    ]:
        with pytest.raises(cg.CmlptrError, match=message):
            aligned(scene.hsi, scene.msi, aoi=aoi)


def test_the_columns_of_a_table_stay_out_of_the_result(scene):
    assert "private" not in str(cg.fuse(scene.hsi, scene.msi, aoi=frame()).attrs)
