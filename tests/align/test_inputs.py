"""The same pair, handed over in many forms, gives the same patches."""

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

import cmlptr_geo as cg
from tests.align.helpers import aligned, assert_same_patch, whole
from tests.scenes import save


def wavelength_dimension(array):
    return array.swap_dims(band="wavelength")


def with_infinite_bad_band(array):
    extra = xr.full_like(array[:1], np.inf).assign_coords(band=[99])
    return xr.concat([array, extra], "band").assign_coords(good=("band", [1] * len(array) + [0]))


FORMS = {
    "dask": lambda a: a.chunk({"band": 5, "y": 7, "x": 11}),
    "bands last": lambda a: a.transpose("y", "x", "band"),
    "columns first": lambda a: a.transpose("x", "band", "y").chunk({"x": 20}),
    "wavelength dimension": wavelength_dimension,
    "wavelength dimension alone": lambda a: wavelength_dimension(a).drop_vars("band"),
    "other band dimension": lambda a: a.rename(band="spectral"),
    "known names": lambda a: a.rename(x="easting", y="Northing").transpose("easting", ...),
    "unknown names": lambda a: a.rename(x="i", y="j"),
    "declared names": lambda a: a.rename(x="i", y="j").T.rio.set_spatial_dims("i", "j"),
    "one time step": lambda a: a.expand_dims(time=[np.datetime64("2024-06-01")]),
    "float64": lambda a: a.astype(float),
    "big-endian": lambda a: a.astype(">f4"),
    "transform alone": lambda a: a.drop_vars(["x", "y"]),
    "counting coordinates": lambda a: a.assign_coords(x=range(a.sizes["x"]), y=range(a.sizes["y"])),
    "coordinates alone": lambda a: a.drop_vars("spatial_ref").rio.write_crs(a.rio.crs),
    "float32 coordinates": lambda a: a.assign_coords(x=a.x.astype("f4"), y=a.y.astype("f4")),
    "micrometres": lambda a: a.assign_coords(wavelength=a.wavelength / 1e3, fwhm=a.fwhm / 1e3),
    "dataset of one cube": lambda a: a.to_dataset(name="reflectance"),
    "list of one": lambda a: [a],
}


def test_a_patch_holds_both_images_and_their_places(scene):
    pair = aligned(scene.hsi, scene.msi)
    (patch,) = pair.patches([(slice(-5, 12), slice(30, 45))], margin=3)
    assert pair.ratio == (3, 3)
    assert pair.grid.transform == scene.msi.rio.transform()
    np.testing.assert_array_equal(patch.fine[0].values, scene.msi[:, :12, 30:45])
    np.testing.assert_array_equal(patch.fine[0].cols, range(30, 45))
    np.testing.assert_array_equal(patch.coarse.values, scene.hsi[:, :5, 9:16])
    np.testing.assert_array_equal(patch.coarse.rows, [1, 4, 7, 10, 13])


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_an_array_does_not_matter(scene, form):
    pair = aligned(FORMS[form](scene.hsi), FORMS[form](scene.msi))
    assert_same_patch(whole(pair), whole(aligned(scene.hsi, scene.msi)))
    assert pair.grid.transform == scene.msi.rio.transform()
    np.testing.assert_allclose(pair.cube_bands.wavelength, scene.hsi.wavelength)
    np.testing.assert_allclose(pair.fine_bands[0].fwhm, scene.msi.fwhm)


def test_paths_lists_and_datasets_are_opened(scene, tmp_path):
    hsi, msi = scene.save(tmp_path)
    halves = scene.msi[:2], scene.msi[2:]
    paths = [save(half, tmp_path / f"{i}.tif") for i, half in enumerate(halves)]
    bands = xr.Dataset(
        {
            f"b{i}": band.reset_coords(["band", "wavelength", "fwhm"], drop=True)
            for i, band in enumerate(scene.msi)
        }
    )
    expected = whole(aligned(scene.hsi, scene.msi))
    for fine in (msi, paths, list(halves), [paths[0], halves[1]], bands):
        assert_same_patch(whole(aligned(str(hsi), fine)), expected)
    assert set(aligned(hsi, paths).input_files) == {hsi, *paths}


def test_a_panchromatic_image_needs_no_band_dimension(scene):
    pair = aligned(scene.hsi, scene.msi[3])
    np.testing.assert_array_equal(whole(pair).fine[0].values, scene.msi[3:4])
    assert pair.fine_bands[0].wavelength.tolist() == [842]


@pytest.mark.parametrize(
    "options", [{}, {"masked": True}, {"mask_and_scale": True}, {"chunks": True}], ids=str
)
@pytest.mark.filterwarnings("ignore:Scales differ", "ignore:Supplying chunks")
@pytest.mark.parametrize("scales", [[1e-4] * 6, [1e-4, 2e-4, 1e-4, 5e-5, 1e-4, 3e-4]])
def test_rioxarray_arrays_are_decoded_once(scene, tmp_path, options, scales):
    counts = ((scene.msi + 0.1) / np.array(scales)[:, None, None]).round().astype("int16")
    counts[:, 5, 7] = -9999
    path = save(counts, tmp_path / "counts.tif", nodata=-9999)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = scales, [-0.1] * 6
    expected = scene.msi.values.copy()
    expected[:, 5, 7] = np.nan
    with rioxarray.open_rasterio(path, **options) as opened:
        pair = aligned(scene.hsi, opened[[5, 1, 3]])
        np.testing.assert_allclose(whole(pair).fine[0].values, expected[[5, 1, 3]], atol=2e-4)
        assert path in pair.input_files


def test_a_scale_left_on_computed_floats_is_reported(scene):
    with pytest.warns(cg.CmlptrWarning, match="scaled already"):
        aligned(scene.hsi.assign_attrs(scale_factor=1e-4), scene.msi)


def test_missing_values_become_nan_in_a_copy(scene):
    hsi = scene.hsi.copy()
    hsi[:, :2], hsi[3, 10, 10], hsi[4, 11, 11], hsi[5, 12, 12] = 0, -np.inf, 0, -0.01
    before = hsi.copy()
    expected = hsi.values.copy()
    expected[:, :2] = expected[3, 10, 10] = np.nan

    patch = whole(aligned(hsi, scene.msi))

    np.testing.assert_array_equal(patch.coarse.values, expected)
    assert not np.shares_memory(patch.fine[0].values, scene.msi.values)
    xr.testing.assert_identical(hsi, before)


def test_bad_bands_are_nan_in_the_cube_and_left_out_of_the_fine_image(scene):
    hsi = scene.hsi.assign_coords(good=scene.hsi.band != 2)
    pair = aligned(hsi, with_infinite_bad_band(scene.msi))
    patch = whole(pair)
    np.testing.assert_array_equal(patch.coarse.values, hsi.where(hsi.good))
    np.testing.assert_array_equal(patch.fine[0].values, scene.msi)
    assert (len(pair.cube_bands), len(pair.fine_bands[0])) == (12, 6)


@pytest.mark.parametrize(
    "cut",
    [np.s_[:, 7:50, 11:], np.s_[:, ::2, 1::2], np.s_[:, ::-1, 60:3:-2], np.s_[:, 9:10]],
    ids=str,
)
def test_coordinates_overrule_a_stale_transform(scene, cut):
    msi = scene.msi[cut]
    pair = aligned(scene.hsi, msi)
    patch = whole(pair)
    msi = msi.sortby("x").sortby("y", ascending=False)
    x, _ = pair.grid.transform @ (patch.fine[0].cols + 0.5, 0)
    _, y = pair.grid.transform @ (0, patch.fine[0].rows + 0.5)
    np.testing.assert_array_equal(patch.fine[0].values, msi)
    assert (x.tolist(), y.tolist()) == (msi.x.values.tolist(), msi.y.values.tolist())


def test_responses_are_applied_to_the_fine_bands(scene, tmp_path):
    table = tmp_path / "responses.csv"
    table.write_text("wavelength,a,b\n500,0,0\n520,1,0\n540,0,0\n700,0,0\n720,0,1\n740,0,0\n")
    pair = aligned(scene.hsi, scene.msi[:2].drop_vars(["wavelength", "fwhm"]), srf=table)
    np.testing.assert_allclose(pair.fine_bands[0].wavelength, [520, 720], atol=1)
    assert table in pair.input_files
