"""Bands that were stacked onto a finer grid come back on their own."""

import logging

import numpy as np
import pytest
from affine import Affine

import cmlptr_geo as cg
from tests.align.helpers import aligned, mapped, whole
from tests.scenes import NORTH, WEST, raster, save


@pytest.fixture(scope="module")
def natives():
    rng = np.random.default_rng(0)
    return {
        size: raster(
            rng.uniform(1, 2, (2, 720 // size, 840 // size)),
            Affine(size, 0, WEST, 0, -size, NORTH),
            [400 + size, 800 + size],
        )
        for size in (20, 10, 60)
    }


@pytest.fixture(scope="module")
def stacked(natives, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bands")
    return cg.open_raster([save(part, folder / f"{size}m.tif") for size, part in natives.items()])


@pytest.mark.parametrize(
    "cut", [np.s_[:], np.s_[:, 5:40, 13:], np.s_[:, 50:2:-1, 1:-1], np.s_[::-1, 3:]], ids=str
)
def test_each_layer_holds_its_own_pixels(scene, natives, stacked, cut, caplog):
    with caplog.at_level(logging.INFO):
        pair = aligned(scene.hsi, stacked[cut])
    layers = whole(pair, margin=2).fine
    assert [layer.step for layer in layers] == [(1, 1), (2, 2)]
    assert "no finer than the cube" in caplog.text
    for size, layer, bands in zip((10, 20), layers, pair.fine_bands, strict=True):
        x, _ = pair.grid.transform @ (layer.cols + 0.5, 0)
        _, y = pair.grid.transform @ (0, layer.rows + 0.5)
        native = natives[size].swap_dims(band="wavelength")
        np.testing.assert_array_equal(
            layer.values, native.sel(wavelength=bands.wavelength, x=x, y=y)
        )


def test_tiles_see_the_same_layers(scene, natives):
    result = mapped(aligned(scene.hsi, list(natives.values())), tile=17, overlap=1).compute()
    np.testing.assert_array_equal(result[1], natives[10][0])
    np.testing.assert_array_equal(result[2], natives[20].values[0].repeat(2, 0).repeat(2, 1))


def test_without_the_finest_bands_the_output_follows_the_next(scene, natives, stacked):
    pair = aligned(scene.hsi, stacked[stacked.pixel_width.values == 20])
    assert pair.grid.transform == natives[20].rio.transform()
    np.testing.assert_array_equal(whole(pair).fine[0].values, natives[20])


def test_a_stride_merges_the_layers_that_it_passes(scene, stacked):
    assert [len(bands) for bands in aligned(scene.hsi, stacked[:, ::2, ::2]).fine_bands] == [4]


def test_a_reprojected_stack_is_one_layer(scene, stacked):
    pair = aligned(scene.hsi, stacked.rio.reproject("EPSG:4326"))
    assert [len(bands) for bands in pair.fine_bands] == [6]
