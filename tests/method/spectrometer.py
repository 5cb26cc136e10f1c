"""A push broom with flaws, for synthetic scenes. It uses none of the package's code."""

import numpy as np
from scipy import ndimage

from tests.method.helpers import holding

FWHM_PER_SIGMA = 2.3548


def recorded(scene, *, shift=(0, 0), fwhm=1.1, keystone=0, angle=0, order=1, faults=None, seed=0):
    """The scene's cube as a sensor on a track at `angle` degrees records and resamples it.

    `shift` (down, across), `fwhm` and `keystone` are in coarse pixels, for all bands or for each.
    `faults` changes the (band, line, column) swath in place.
    """
    count, *shape = scene.hsi.shape
    ratio, rng = scene.truth.shape[1] / shape[0], np.random.default_rng(seed)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = np.array([[cos, sin], [-sin, cos]])
    on_sensor = np.tensordot(turn, np.indices(shape), 1)
    first = np.floor(on_sensor.min((1, 2), keepdims=True))
    grid = np.indices(np.ceil((on_sensor - first).max((1, 2))).astype(int) + 1) + first
    on_map = np.tensordot(turn.T, grid, 1)
    sideways = np.stack([0 * on_map[0], 2 * on_map[1] / (shape[1] - 1) - 1])
    bands = zip(
        scene.truth.values,
        np.broadcast_to(shift, (count, 2)),
        np.broadcast_to(fwhm, count),
        np.broadcast_to(keystone, count),
        strict=True,
    )
    swath = np.array(
        [
            ndimage.map_coordinates(
                ndimage.gaussian_filter(band, width * ratio / FWHM_PER_SIGMA),
                (on_map + moved[:, None, None] + spread * sideways + 0.5) * ratio - 0.5,
                mode="reflect",
            )
            for band, moved, width, spread in bands
        ]
    )
    swath += rng.normal(0, 0.003, swath.shape)
    if faults:
        faults(swath, rng)
    places = on_sensor - first
    return holding(scene.hsi, [ndimage.map_coordinates(b, places, order=order) for b in swath])
