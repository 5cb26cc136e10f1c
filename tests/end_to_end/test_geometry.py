"""A cube that saw the ground through another grid is fused at the right place."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from rasterio.warp import transform as project

from tests.end_to_end.analyst import FINE, fused, tags, write
from tests.scenes import CRS, rms_error, upsampled

SIDE = 48
SPOT = 40, 57
GRIDS = {
    "rotated": (CRS, Affine.rotation(25) @ Affine.scale(30, -30)),
    "non-square": (CRS, Affine.scale(40, -24)),
    "next zone": ("EPSG:32632", Affine.scale(30, -30)),
    "degrees": ("EPSG:4326", Affine.scale(4.4e-4, -2.7e-4)),
}


def seen_through(truth, crs, axes):
    """A cube and its transform: each pixel is a Gaussian mean around its own map position."""
    (x,), (y,) = project(CRS, crs, *([at] for at in FINE @ (48.3, 48.1)))
    grid = Affine.translation(x, y) @ axes @ Affine.translation(-SIDE / 2, -SIDE / 2)
    rows, cols = np.mgrid[:SIDE, :SIDE].reshape(2, -1) + 0.5
    cols, rows = ~FINE @ np.array(project(crs, CRS, *(grid @ (cols, rows))))
    inside = (np.abs(rows - 48) < 48) & (np.abs(cols - 48) < 48)
    down, across = (
        np.exp(-0.3 * (np.arange(96) + 0.5 - at[inside, None]) ** 2) for at in (rows, cols)
    )
    cube = np.full((len(truth), SIDE**2), np.nan, "float32")
    cube[:, inside] = np.einsum("bpx,px->bp", down @ truth, across) / (down.sum(1) * across.sum(1))
    return cube.reshape(-1, SIDE, SIDE), grid


@pytest.mark.parametrize("name", GRIDS)
def test_a_bright_pixel_keeps_its_place(scene, tmp_path, name):
    truth, image = scene.truth.values.copy(), scene.msi.values.copy()
    truth[:, *SPOT] += 0.6
    image[:, *SPOT] += 0.6
    crs, axes = GRIDS[name]
    hsi = write(tmp_path / "h.tif", *seen_through(truth, crs, axes), tags(scene.hsi), crs=crs)
    msi = write(tmp_path / "m.tif", image, FINE, tags(scene.msi))
    result = fused(tmp_path, hsi, msi, "--no-register")

    brightest = np.unravel_index(np.nanargmax(result.mean(axis=0)), result.shape[1:])
    with rasterio.open(tmp_path / "fused.tif") as file:
        assert file.xy(*brightest) == FINE @ (SPOT[1] + 0.5, SPOT[0] + 0.5)
    assert np.isfinite(result[:, 3:-3, 3:-3]).all()
    assert rms_error(result, truth) < 0.5 * rms_error(upsampled(scene), scene.truth)


def test_bounds_give_a_crop_of_the_whole_result(scene, pair, clean, tmp_path):
    (left, top), (right, bottom) = FINE @ (20, 12), FINE @ (54, 60)
    crop = fused(tmp_path, *pair, "--bounds", left, bottom, right, top)
    with rasterio.open(tmp_path / "fused.tif") as file:
        assert tuple(file.bounds) == (left, bottom, right, top)
    difference = rms_error(crop, clean[:, 12:60, 20:54])
    assert difference < 0.03 * rms_error(clean, scene.truth)
