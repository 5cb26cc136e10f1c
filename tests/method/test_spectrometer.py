"""Cubes with a real spectrometer's flaws, against the same cube without them."""

import numpy as np
import pytest
from scipy import ndimage

import cmlptr_geo as cg
from tests.method.helpers import estimates, holding, loss
from tests.method.spectrometer import recorded
from tests.scenes import make_scene, rms_error

INSIDE = np.zeros((120, 120), bool)
INSIDE[6:-6, 6:-6] = True


@pytest.fixture(scope="module")
def scene():
    return make_scene((120, 120), bands=60, materials=8, noise=0.003)


def fuse(scene, settings=None, **flaws):
    return cg.fuse(recorded(scene, **flaws), scene.msi, **settings or {}).compute()


@pytest.fixture(scope="module")
def ideal(scene):
    return fuse(scene)


def test_a_flawless_cube_is_left_alone(ideal):
    found = estimates(ideal)
    assert found["detectors"] == [] and not found["dense_field"]
    assert not any(found["defects"].values())


@pytest.mark.parametrize(
    ("boundary", "offset", "fwhm"), [(17, (0.1, -0.07), 1.5), (36, (-0.3, 0.4), 1.1)]
)
def test_a_second_detector_is_found_and_costs_little(scene, ideal, boundary, offset, fwhm):
    second = np.arange(60) >= boundary
    fused = fuse(scene, shift=np.outer(second, offset), fwhm=np.where(second, fwhm, 1.1))
    assert loss(fused, ideal, scene.truth, INSIDE) < 1
    one, other = estimates(fused)["detectors"]
    assert (one["bands"], other["bands"]) == ([1, boundary], [boundary + 1, 60])
    np.testing.assert_allclose(
        [one["shift"], other["shift"]], [[(0, 0)] * 2, [offset] * 2], atol=0.04
    )
    np.testing.assert_allclose(other["psf_fwhm"], fwhm, atol=0.08)


def test_detectors_that_alternate_where_they_overlap(scene, ideal):
    second = (np.arange(60) >= 26) | np.isin(np.arange(60), [20, 22, 24])
    fused = fuse(scene, shift=np.outer(second, (0.3, 0.2)))
    assert loss(fused[18:28], ideal[18:28], scene.truth[18:28], INSIDE) < 1


def test_keystone_and_defocus(scene, ideal):
    along = np.linspace(0, 1, 60)
    fused = fuse(scene, keystone=0.4 * along, fwhm=1.1 * (1 + 0.3 * along))
    assert loss(fused, ideal, scene.truth, INSIDE) < 1
    (detector,) = estimates(fused)["detectors"]
    assert detector["keystone"][1][1] == pytest.approx(0.4, abs=0.06)


def test_nearest_neighbour_resampling_costs_little_more_than_bilinear(scene):
    fused = fuse(scene, angle=11, order=0)
    assert estimates(fused)["defects"]["nearest_neighbour"]
    assert loss(fused, fuse(scene, angle=11), scene.truth, INSIDE) < 1


def spikes_and_dead_columns(swath, rng):
    swath[[7, 31], :, [12, 30]] = 0
    swath[rng.random(swath.shape) < 1e-4] = 1.5


def stripes(swath, rng):
    swath *= 1 + 0.02 * rng.standard_normal(swath.shape[2])


def test_spikes_and_dead_columns_are_repaired_unless_that_is_turned_off(scene):
    clean, flaws = fuse(scene, angle=11), {"angle": 11, "faults": spikes_and_dead_columns}
    repaired, kept = fuse(scene, **flaws), fuse(scene, {"repair": False}, **flaws)
    assert loss(repaired, clean, scene.truth, INSIDE) < 0.3
    assert {8, 32} <= set(estimates(repaired)["defects"]["repaired_bands"])
    assert loss(kept, clean, scene.truth, INSIDE) > 3
    assert estimates(kept)["defects"]["repaired_share"] == 0


def test_stripes_are_found_along_a_turned_track(scene):
    flaws = {"angle": 11, "faults": stripes}
    fused, kept = fuse(scene, **flaws), fuse(scene, {"repair": False}, **flaws)
    assert estimates(fused)["defects"]["stripes"]["angle"] == pytest.approx(11, abs=1.5)
    assert loss(fused, kept, scene.truth, INSIDE) < -0.05


@pytest.mark.parametrize(
    "where", [np.s_[24, 10:13, 10:13], np.s_[23:26, 11, 11]], ids=["one band", "one pixel"]
)
def test_the_repair_spares_a_deep_absorption(scene, where):
    hsi = recorded(scene, faults=spikes_and_dead_columns)
    marked = hsi.copy()
    marked[where] *= 0.4
    plain, dipped = (cg.fuse(cube, scene.msi)[24, 30:39, 30:39].mean() for cube in (hsi, marked))
    assert plain - dipped > 0.7 * (hsi - marked)[24, 10:13, 10:13].mean()


def test_tiles_agree_on_a_cube_with_every_flaw(scene):
    def faults(swath, rng):
        stripes(swath, rng)
        spikes_and_dead_columns(swath, rng)

    shift = np.outer(np.arange(60) >= 17, (0.2, 0.1))
    flaws = {"shift": shift, "angle": 11, "order": 0, "faults": faults}
    whole, tiled = fuse(scene, **flaws), fuse(scene, {"tile": 48}, **flaws)
    assert rms_error(tiled, whole) < 0.15 * rms_error(whole, scene.truth)


def test_a_displaced_fine_band_is_not_taken_for_a_detector(scene):
    msi = scene.msi.copy()
    msi[4:] = ndimage.shift(scene.msi.values[4:], (0, 0.5, 0), mode="reflect")
    assert estimates(cg.fuse(recorded(scene), holding(scene.msi, msi)))["detectors"] == []
