"""Small pairs on plain arrays, with the matrices that made them."""

from types import SimpleNamespace

import numpy as np

from tests.scenes import make_scene


def bells(centres, size, width):
    weights = np.exp(-(((np.arange(size) - np.asarray(centres)[:, None]) / width) ** 2))
    return weights / weights.sum(1, keepdims=True)


def blur(size, ratio):
    return bells((np.arange(size // ratio) + 0.5) * ratio - 0.5, size, 0.6 * ratio)


def make_pair(shape=(24, 28), ratio=4, fine_bands=4, materials=7, seed=0):
    """More materials than fine bands, so that no small rank fits. The cube peaks at 1."""
    truth = make_scene(shape, bands=20, materials=materials, seed=seed).truth.values.astype(float)
    p1, p2 = (blur(size, ratio) for size in shape)
    p3 = bells(np.linspace(1, 18, fine_bands), 20, 1.5)
    truth /= (p1 @ truth @ p2.T).max()
    hsi, msi = p1 @ truth @ p2.T, np.tensordot(p3, truth, 1)
    return SimpleNamespace(
        truth=truth, hsi=hsi, msi=msi, p1=p1, p2=p2, p3=p3, inputs=(hsi, msi, p1, p2, p3)
    )
