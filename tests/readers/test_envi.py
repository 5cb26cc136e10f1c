import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import spectral
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from cmlptr_geo import CmlptrError
from cmlptr_geo.readers import open_raster, window_reader
from cmlptr_geo.readers.drivers.envi_header import map_transform, parse_header
from tests.readers.makers import UTM, assert_values, counts, envi, grid, raster, zipped

STORED = counts((3, 6, 7), high=250)


def gzipped(path):
    path.write_bytes(gzip.compress(path.read_bytes()))
    return path


@given(
    st.sampled_from(["bsq", "bil", "bip"]),
    st.sampled_from(["u1", "<i2", ">i2", ">u2", "<i4", ">f4", "<f8"]),
    st.integers(0, 9),
)
def test_every_layout_agrees_with_spectral(interleave, dtype, offset):
    with tempfile.TemporaryDirectory() as folder:
        extra = "reflectance scale factor = 200"
        path = envi(Path(folder, "a.img"), STORED.astype(dtype), extra, interleave, offset)
        other = spectral.envi.open(path.with_suffix(".hdr"), path)
        expected = np.asarray(other.load()).transpose(2, 0, 1)
        other.fid.close()
        assert_values(open_raster(path)[:, 1:4, 2:], expected[:, 1:4, 2:])


def test_header_content_that_gdal_drops(tmp_path):
    centres = np.linspace(0.4, 2.5, 900).round(9)
    extra = (
        f"; a comment\nWavelength = {{{', '.join(f'{c:.9f}' for c in centres)}}}\n"
        f"fwhm = {{\n{'0.00557,' * 899}\n0.00557 }}\nbbl = {{0.0{', 1.0' * 899}}}\n"
        "data ignore value = 7"
    )
    stored = counts((900, 2, 2), high=20)
    array = open_raster(envi(tmp_path / "a", stored, extra).with_suffix(".hdr"))
    np.testing.assert_allclose(array.wavelength, centres * 1000)
    np.testing.assert_allclose(array.fwhm, 5.57)
    assert array.good.values.tolist() == [False] + [True] * 899
    assert_values(array, np.where(stored == 7, np.nan, stored))
    assert (array.rio.crs, array.rio.transform()) == (UTM, grid(30))


@pytest.mark.parametrize("turn", [Affine.rotation(-30), Affine.scale(1, -1)])
def test_grids_and_tags_that_gdal_writes(tmp_path, turn):
    tags = [{"wavelength": c} for c in (500, 600, 700)]
    path = raster(tmp_path / "a.img", STORED, grid(5) @ turn, driver="ENVI", tags=tags)
    array = open_raster(path)
    with rasterio.open(path) as dataset:
        assert array.rio.transform().almost_equals(dataset.transform)
    assert array.wavelength.values.tolist() == [500, 600, 700]


@given(st.floats(-179, 179), st.floats(1, 99), st.floats(1, 99), st.floats(0.1, 60))
def test_the_tie_pixel_lies_at_its_map_position(angle, column, row, size):
    text = f"UTM, {column}, {row}, 1000, 2000, {size}, {2 * size}, 33, North, rotation={angle}"
    transform = map_transform(text, "a.hdr")
    np.testing.assert_allclose(transform @ (column - 1, row - 1), (1000, 2000))
    assert transform.determinant == pytest.approx(-2 * size**2)


def test_gzip_inside_zip_is_unpacked_once_and_removed_at_exit(tmp_path, monkeypatch):
    for name in ("scene", "scratch"):
        (tmp_path / name).mkdir()
    gzipped(envi(tmp_path / "scene/a.bsq", STORED, "file compression = 1"))
    path = zipped(tmp_path / "scene", tmp_path / "a.ZIP")
    reader = window_reader(open_raster(path))
    np.testing.assert_array_equal(reader.read(slice(0, 2), slice(0, 7)), STORED[:, :2])
    monkeypatch.setattr(gzip, "GzipFile", None)
    np.testing.assert_array_equal(reader.read(slice(2, 6), slice(0, 7)), STORED[:, 2:])
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    code = f"from cmlptr_geo.readers import open_raster; open_raster({str(path)!r}).values"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert [item.is_dir() for item in (tmp_path / "scratch").rglob("*")] == [True]


def test_upper_case_names_and_a_windows_header(tmp_path):
    path = envi(tmp_path / "a.bsq", STORED, "band names = {é 0.5 µm, 0.6 µm, 0.7 µm}")
    text = path.with_suffix(".hdr").read_text()
    path.with_suffix(".hdr").unlink()
    (tmp_path / "a.BSQ.HDR").write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    array = open_raster(path.rename(tmp_path / "a.BSQ"))
    assert array.wavelength.values.tolist() == [500, 600, 700]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("lines = 7", "describes 294 bytes .* holds 252"),
        ("data type = 1", "describes 126 bytes"),
        ("data type = 6", "data type = 6"),
        ("interleave = bxq", "interleave = bxq"),
        ("samples = many", "'many' in 'samples'"),
        ("wavelength = {500, 600}", "2 wavelengths for 3 bands; give .*wavelengths="),
        ("bbl = {1, 1}", "2 'bbl' values for 3 bands"),
        ("fwhm = {1, 2, 3\nbbl = {1, 1, 1}", "never closes the brace of 'fwhm'"),
        ("map info = {UTM, 1, 1}", "map info"),
        ("reflectance scale factor = 0", "positive"),
    ],
)
def test_refusals(tmp_path, extra, message):
    with pytest.raises(CmlptrError, match=message):
        open_raster(envi(tmp_path / "a.img", STORED, extra))


def test_an_unknown_projection_is_not_taken_for_degrees(tmp_path):
    extra = "map info = {Local Grid, 1, 1, 400000, 5800000, 30, 30, WGS-84}"
    assert open_raster(envi(tmp_path / "a.img", STORED, extra)).rio.crs is None


def test_given_wavelengths_excuse_a_bad_list(tmp_path):
    path = envi(tmp_path / "a.img", STORED, "wavelength = {500, 600}")
    assert open_raster(path, wavelengths="1,1.5,2").wavelength.values.tolist() == [1e3, 1.5e3, 2e3]


def test_truncated_gzip_and_missing_header(tmp_path):
    path = gzipped(envi(tmp_path / "a.bsq", STORED, "file compression = 1"))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(CmlptrError, match="truncated"):
        open_raster(path)
    path.with_suffix(".hdr").unlink()
    with pytest.raises(CmlptrError, match="no header"):
        open_raster(path)


@given(
    st.dictionaries(
        st.from_regex(r"[a-z]{1,6}( [a-z]{1,6})?", fullmatch=True),
        st.lists(st.integers(), min_size=1, max_size=5),
    ),
    st.sampled_from([",", " , ", ",\n", "\n\n,", ",\n; note\n"]),
)
def test_header_fields_survive_any_wrapping(fields, comma):
    lines = [f"{key.upper()}  ={{{comma.join(map(str, items))}}}" for key, items in fields.items()]
    parsed = parse_header("\n".join(["ENVI", *lines]), "a.hdr")
    assert {key: [int(i) for i in text.split(",")] for key, text in parsed.items()} == fields
