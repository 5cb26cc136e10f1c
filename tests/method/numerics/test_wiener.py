"""The account of the misfit, and the noise, on fields whose parts are known."""

import numpy as np
import pytest
from scipy import ndimage

from cmlptr_geo.method.guided.wiener import Wiener
from cmlptr_geo.method.spatial.degradation import Degradation
from cmlptr_geo.method.spatial.psf import Psf
from cmlptr_geo.method.spectral.noise import CubeNoise
from cmlptr_geo.method.spectral.subspace import Subspace

SIDE = 64
SAMPLING = Degradation((Psf(1.5),) * 2, 3.0 * np.indices((SIDE, SIDE)) + 1, (3 * SIDE,) * 2, (3, 3))
VALID = np.ones((SIDE, SIDE), bool)


def ground(rng, count):
    """Maps whose power falls with frequency as that of land does, as the cube sees them."""
    frequency = np.hypot(*np.ix_(*[np.fft.fftfreq(3 * SIDE)] * 2)) + 0.003
    fields = np.fft.ifft2(np.fft.fft2(rng.standard_normal((count, *frequency.shape))) / frequency)
    seen = SAMPLING.degrade(fields.real)
    return seen / seen.std()


@pytest.mark.parametrize(("change", "resampling_error"), [(0.5, 0), (0, 0.1), (0.3, 0.1)])
def test_change_is_kept_and_errors_of_geometry_are_not(change, resampling_error):
    rng = np.random.default_rng(0)
    real = change * ground(rng, 3)
    residual = (real + resampling_error * rng.standard_normal(real.shape)).astype(np.float32)
    cube, subspace = ground(rng, 3) + residual, Subspace(np.eye(3), np.eye(3), np.ones(3, bool))
    noise = CubeNoise(np.full(3, 1e-3), 0)
    wiener = Wiener.fit(cube[:, None], residual[:, None], VALID[None], SAMPLING, noise, subspace)
    error = (wiener(residual, np.ones(VALID.shape, np.float32)) - real).std()
    assert error < (0.08 if change and resampling_error else 0.015)
    # The smoothest errors of resampling look like change, so 3% of its variance may pass for them.
    np.testing.assert_allclose(
        wiener.geometry**0.5, resampling_error, atol=max(0.03, 0.03**0.5 * change)
    )


@pytest.mark.parametrize("resampled", [False, True])
def test_the_noise_and_its_correlation_are_found(resampled):
    rng = np.random.default_rng(0)
    sigma = np.linspace(0.01, 0.03, 60)
    noise = rng.standard_normal((60, SIDE, SIDE))
    if resampled:
        # These taps keep the variance, and correlate neighbours by 0.2.
        taps = np.array([0.1, 1, 0.1]) / 1.02**0.5
        noise = ndimage.convolve(noise, np.outer(taps, taps)[None], mode="wrap")
    cube = np.tensordot(rng.random((60, 4)), ground(rng, 4), 1) + sigma[:, None, None] * noise
    found = CubeNoise.fit([(cube.astype(np.float32), VALID)], np.arange(60))
    np.testing.assert_allclose(found.sigma, sigma, rtol=0.12)
    assert found.correlation == pytest.approx(0.2 * resampled, abs=0.04)
