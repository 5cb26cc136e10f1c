"""Tile functions whose results are known without fusing anything."""

import numpy as np

from cmlptr_geo.align import align
from cmlptr_geo.settings import FuseSettings


def aligned(hsi, msi, **settings):
    return align(hsi, msi, FuseSettings(**settings))


def whole(pair, margin=0):
    return pair.patches([pair.grid.window], margin)[0]


def nearest(patch, keep):
    """The first band of the cube and of each fine layer, at each pixel of the tile."""
    rows, cols = patch.fine[0].rows[keep[0]], patch.fine[0].cols[keep[1]]
    return np.stack(
        [
            layer.values[0][np.ix_(_closest(layer.rows, rows), _closest(layer.cols, cols))]
            for layer in (patch.coarse, *patch.fine)
        ]
    )


def mapped(pair, tile=32, overlap=4, function=nearest):
    count = 1 + len(pair.fine_bands)
    return pair.map_tiles(function, tile=tile, overlap=overlap, margin=6, count=count, name="test")


def assert_same_patch(patch, expected, atol=0):
    for ours, theirs in zip(
        (patch.coarse, *patch.fine), (expected.coarse, *expected.fine), strict=True
    ):
        assert ours.values.dtype == np.float32
        assert ours.step == theirs.step
        np.testing.assert_allclose(ours.values, theirs.values, atol=atol, rtol=0)
        np.testing.assert_allclose(ours.rows, theirs.rows, atol=1e-5)
        np.testing.assert_allclose(ours.cols, theirs.cols, atol=1e-5)


def _closest(centres, wanted):
    return np.abs(wanted[:, None] - centres).argmin(axis=1)
