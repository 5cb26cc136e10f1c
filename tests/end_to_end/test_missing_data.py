"""What either image lacks is missing from the result, and harms nothing beside it."""

import numpy as np
import pytest
from scipy import ndimage

import cmlptr_geo as cg
from tests.end_to_end.analyst import COARSE, FINE, fused, loss, tags, write
from tests.scenes import raster


def outline(kind, side):
    y, x = (np.mgrid[:side, :side] + 0.5) / side
    if kind == "cloud":
        return np.hypot(y - 0.4, x - 0.55) < 0.17
    return (x < 0.2 - 0.18 * y) | (y < 0.15 * x)


@pytest.mark.parametrize("side", ["hsi", "msi"])
@pytest.mark.parametrize(
    ("kind", "fill", "nodata"),
    [("cloud", 0.9, None), ("edge", 0, None), ("edge", 0, -9999), ("edge", -9999, None)],
)
def test_no_fringe(scene, pair, clean, tmp_path, side, kind, fill, nodata):
    image, grid = (scene.hsi, COARSE) if side == "hsi" else (scene.msi, FINE)
    gone = outline(kind, image.sizes["x"])
    values = np.where(gone, np.float32(fill), image)
    path = write(tmp_path / "holed.tif", values, grid, tags(image), nodata=nodata)
    arguments = [path, pair[1]] if side == "hsi" else [pair[0], path]
    if kind == "cloud":
        arguments += [f"--{side}-mask", write(tmp_path / "mask.tif", gone.astype("uint8"), grid)]
    result = fused(tmp_path, *arguments)

    gone = ndimage.zoom(gone, 96 / len(gone), order=0, grid_mode=True, mode="nearest")
    np.testing.assert_array_equal(np.isnan(result), np.broadcast_to(gone, result.shape))
    distance = ndimage.distance_transform_edt(~gone)
    assert loss(result, clean, scene.truth, distance > 6) < 0.5
    assert loss(result, clean, scene.truth, ~gone & (distance <= 3)) < 2


@pytest.mark.parametrize("form", ["file", "array"])
@pytest.mark.parametrize("bordered", [False, True])
@pytest.mark.parametrize(("count", "dtype"), [(3, "uint8"), (1, "uint16")])
def test_black_is_data_in_a_photograph_unless_it_joins_a_border(
    scene, tmp_path, form, bordered, count, dtype
):
    light = scene.msi.values[:count]
    darkest = np.quantile(light.max(axis=0), 0.03)
    photo = (600 * (light - darkest)).clip(0, 255).astype(dtype)
    photo[:, [0, 0, -1, -1], [0, -1, 0, -1]] = 9
    if bordered:
        photo[:, :, :6] = 0
    black = ~photo.any(axis=0)
    assert black[:, 6:].sum() > 100
    msi = raster(photo, FINE).astype(dtype)
    if form == "file":
        msi = write(tmp_path / "photo.tif", photo, FINE)
    patches, _ = ndimage.label(black, np.ones((3, 3)))
    edge = np.r_[patches[0], patches[-1], patches[:, 0], patches[:, -1]]
    collar = black & np.isin(patches, edge) & bordered
    np.testing.assert_array_equal(cg.fuse(scene.hsi, msi)[0].isnull(), collar)


def test_negative_reflectance_is_data(scene, clean):
    result = cg.fuse(scene.hsi - 0.3, scene.msi - 0.3).values
    assert (result < 0).mean() > 0.2
    assert loss(result + 0.3, clean, scene.truth) < 0.5
