from dataclasses import replace

import numpy as np
import pytest

from cmlptr_geo.core.bands import Curve
from cmlptr_geo.errors import CmlptrError, CmlptrWarning
from cmlptr_geo.quality import simulation
from cmlptr_geo.quality.simulation import coarse_image, fine_image, gaussian_bands, with_noise
from tests.scenes import FINE_BANDS, make_scene


@pytest.mark.parametrize(("ratio", "shift"), [(3, (0, 0)), (2.5, (0.7, -1.3))])
def test_pair_matches_an_independent_simulator(ratio, shift, monkeypatch):
    monkeypatch.setattr(simulation, "_TILE", 16)
    scene = make_scene((50, 61), ratio=ratio, psf_fwhm=1.2, shift=shift, bands=120)
    truth = scene.truth.chunk(band=50, y=20)
    hsi, msi = coarse_image(truth, ratio, 1.2, shift), fine_image(truth, gaussian_bands(FINE_BANDS))

    inside = np.s_[:, 4:-4, 4:-4]  # the two treat edges, and the blur's far tails, differently
    np.testing.assert_allclose(hsi[inside], scene.hsi[inside], atol=1e-3)
    np.testing.assert_allclose(msi, scene.msi, atol=1e-4)
    assert hsi.shape == scene.hsi.shape
    assert hsi.rio.transform().almost_equals(scene.hsi.rio.transform())
    np.testing.assert_array_equal(msi.wavelength, scene.msi.wavelength)


def test_a_curve_is_used_in_place_of_the_width():
    truth = make_scene((8, 8), bands=100).truth
    box = Curve(np.array([599, 701.0]), np.array([3.0, 3.0]))
    image = fine_image(truth, replace(gaussian_bands([(650, 10)]), curves=(box,)))
    np.testing.assert_allclose(image[0], truth[9:15].mean("band"), rtol=1e-5)


def test_gaps_stay_gaps_and_spread_no_further_than_the_footprint():
    truth = make_scene((30, 30)).truth
    truth[:, 13, 13] = truth[20] = np.nan
    hsi = coarse_image(truth, 3, 1).values
    msi = fine_image(truth, gaussian_bands([(500, 80)])).values
    assert np.isnan(hsi[20]).all()
    assert np.argwhere(np.isnan(hsi[0])).tolist() == [[r, c] for r in (3, 4, 5) for c in (3, 4, 5)]
    assert np.argwhere(np.isnan(msi)).tolist() == [[0, 13, 13]]


def test_noise_has_the_snr_and_follows_the_seed_alone():
    truth = make_scene((300, 40), bands=3).truth
    noisy = with_noise(truth, 30, (1, 0)).values
    snr = 10 * np.log10((truth**2).mean(("y", "x")) / ((noisy - truth) ** 2).mean(("y", "x")))
    np.testing.assert_allclose(snr, 30, atol=0.2)
    np.testing.assert_array_equal(with_noise(truth.chunk(y=70), 30, (1, 0)), noisy)
    assert (with_noise(truth, 30, (2, 0)).values != noisy).mean() > 0.99


def test_bands_beyond_the_cube():
    truth = make_scene((8, 8)).truth[:12]
    with pytest.warns(CmlptrWarning, match="1610 nm, 2190 nm"):
        assert len(fine_image(truth, gaussian_bands(FINE_BANDS))) == 4
    with pytest.raises(CmlptrError, match="covers none"):
        fine_image(truth, gaussian_bands([(2190, 180)]))
