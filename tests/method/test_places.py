"""Places that are unlike the rest of a scene, against the same ground fused alone."""

import numpy as np
import pytest
from scipy import ndimage

import cmlptr_geo as cg
from tests.method.helpers import estimates, holding, loss
from tests.method.spectrometer import recorded
from tests.scenes import NORTH, PIXEL, WEST, make_scene, rms_error

# It lies between the windows of an evenly spread sample.
TOP, LEFT, SIDE = 198, 12, 72
TOWN = np.s_[:, TOP : TOP + SIDE, LEFT : LEFT + SIDE]
COARSE_TOWN = np.s_[:, TOP // 3 : (TOP + SIDE) // 3, LEFT // 3 : (LEFT + SIDE) // 3]
BOUNDS = tuple(PIXEL * np.array([LEFT, -TOP - SIDE, LEFT + SIDE, -TOP]) + [WEST, NORTH] * 2)
INSIDE = np.pad(np.ones((SIDE - 18, SIDE - 18), bool), 9)


@pytest.fixture(scope="module")
def forest():
    return make_scene((768, 768), materials=3, noise=0.003, seed=1)


@pytest.fixture(scope="module")
def town():
    return make_scene((SIDE, SIDE), materials=8, noise=0.003, seed=2)


def blurred(truth, relief=0):
    """The cube's values, displaced by a smooth field of `relief` coarse pixels RMS."""
    at = np.indices([size // 3 for size in truth.shape[1:]])
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=at.shape), (0, 4, 4))
    places = (at + field * relief / field.std()) * 3 + 1
    bands = ndimage.gaussian_filter(truth, (0, 3 / 2.3548, 3 / 2.3548))
    values = np.array([ndimage.map_coordinates(b, places, mode="reflect") for b in bands])
    return values + np.random.default_rng(1).normal(0, 0.003, values.shape)


def planted(forest, town, msi, relief=0):
    """The forest's pair, with the town and this fine image of it in their place."""
    around = np.s_[:, TOP - 12 : TOP + SIDE + 12, : LEFT + SIDE + 12]
    truth, cube, image = forest.truth.values[around].copy(), forest.hsi.copy(), forest.msi.copy()
    truth[:, 12:-12, 12:-12], image[TOWN] = town.truth.values, msi.values
    rows, cols = np.s_[TOP // 3 - 2 : (TOP + SIDE) // 3 + 2, 2 : (LEFT + SIDE) // 3 + 2]
    cube[:, rows, cols] = blurred(truth, relief)[:, 2:-2, 2:-2]
    return cube, image


@pytest.mark.parametrize("relief", [0, 0.25])
def test_a_town_in_a_forest(forest, town, relief):
    pair = planted(forest, town, town.msi, relief)
    hsi = holding(town.hsi, pair[0].values[COARSE_TOWN])
    fused = cg.fuse(*pair, bounds=BOUNDS).compute()
    assert loss(fused, cg.fuse(hsi, town.msi), town.truth, INSIDE) < 1.5
    unusual = [place for place in estimates(fused)["places"] if place["unusual"]]
    middle = np.reshape(BOUNDS, (2, 2)).mean(0)
    assert unusual and np.abs(unusual[0]["centre"] - middle).max() < PIXEL * SIDE
    assert (unusual[0]["field_rms"] > 0.05) == bool(relief)
    predicted = cg.uncertainty(*pair, bounds=BOUNDS).values[0, INSIDE]
    true = rms_error(fused.values[:, INSIDE], town.truth.values[:, INSIDE])
    assert 0.5 < np.sqrt(np.mean(predicted**2)) / true < 2


def test_the_self_check_finds_the_worst_part(forest, town):
    other_ground = holding(town.msi, town.msi.values[:, ::-1, ::-1])
    check = cg.self_check(*planted(forest, town, other_ground))
    assert check.worst_ratio > 1.5 * check.fused_error / check.upsampled_error
    assert np.abs(check.worst_place - np.reshape(BOUNDS, (2, 2)).mean(0)).max() < PIXEL * SIDE
    assert check.expected_error >= check.fused_error
    assert "Worst part" in str(check) and "<table>" in check._repr_html_()


def test_a_misplaced_flight_line():
    scene = make_scene((144, 144), materials=8, noise=0.003)
    right = recorded(scene)
    hsi = right.copy()
    hsi[:, :, 30:] = recorded(scene, shift=(2, -1)).values[:, :, 30:]
    fused, ideal = (cg.fuse(cube, scene.msi).compute() for cube in (hsi, right))
    for side in np.s_[:, 12:-12, 9:66], np.s_[:, 12:-12, 114:-12]:
        assert loss(fused[side], ideal[side], scene.truth[side]) < 2


def test_boats_that_the_cube_lacks_stay_out_and_those_that_it_has_stay_in():
    scene = make_scene((120, 120), noise=0.002)
    truth, msi = scene.truth.copy(), scene.msi.copy()
    truth[:, 30:90, 30:90] = 0.03
    msi[:, 30:90, 30:90] = np.random.default_rng(0).normal(0.03, 0.002, (6, 60, 60))
    truth[:, 46, 47] = msi[:, 46, 47] = msi[:, 72, 70:72] = 0.6
    fused = cg.fuse(recorded(type(scene)(truth, scene.hsi, msi)), msi).values
    assert fused[:, 72, 70:72].mean() < 0.08
    assert fused[:, 46, 47].mean() > 0.45
