"""Sets the size of the predicted error from the sample, with no reference at hand."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cmlptr_geo.calibration.statistics import principal_axes, second_moment, thinned
from cmlptr_geo.imagery.patch import Patch
from cmlptr_geo.model.filters import high_pass
from cmlptr_geo.model.residual import white_noise_shares
from cmlptr_geo.model.scene import GuidedMethod, SceneModel
from cmlptr_geo.model.tile import Observed, observe, stacked
from cmlptr_geo.model.uncertainty import ErrorModel, clues, risk
from cmlptr_geo.solver.operators import mix

_PIXELS = 4000


def fit_errors(
    patches: Sequence[Patch], guided: SceneModel, other: SceneModel | None
) -> ErrorModel:
    """The error has three parts: detail that the guide misses, noise that the denoiser leaves,
    and a share of the guide's nonlinear part, which was learnt at a coarser scale."""
    sensors, method = guided.sensors, guided.method
    assert isinstance(method, GuidedMethod)
    parts = (observe(sensors, p.coarse, stacked(guided.sharpeners, p.fine)) for p in patches)
    seen = [part for part in parts if part]
    basis = method.synthesis * sensors.cube.spread[:, None]
    variances, axes = principal_axes(basis.T @ basis / len(basis), 0)
    metric = axes.T * np.sqrt(variances)[:, None]

    within, between = zip(*(_details(method, part) for part in seen), strict=True)
    bands, moment = len(sensors.fine_noise), second_moment(np.hstack(within))
    texture = moment[:bands, :bands]
    linear = moment[bands:, :bands] @ np.linalg.pinv(texture, 1e-8, hermitian=True)
    lend = metric @ linear
    noise = np.diag(sensors.fine_noise**2)
    left = noise @ np.linalg.pinv(texture + noise, 1e-10, hermitian=True) @ texture
    noisy = np.trace(lend @ left @ lend.T)

    energies = np.square(np.concatenate(between, axis=2)).mean(2)
    signal = np.maximum(energies - white_noise_shares()[0] * method.noise**2, 0)
    whole, unexplained = signal @ np.square(metric).sum(0) + 1e-30
    # From between coarse pixels to within them. The better the guide, the more its error is like
    # white noise, which the blur hides best. The two numbers fit scenes with a known truth.
    missed = 4.0 * unexplained * np.clip(unexplained / whole, 1e-4, 1) ** -0.3

    signs = np.hstack([clues(method, metric, linear, part)[0][:, part.unchanged] for part in seen])
    usual = signs.mean(1) + np.float32(1e-20)
    level = (missed + noisy + 0.5 * usual[2]) / risk(signs[:, None], usual).mean()
    lent = np.trace(lend @ texture @ lend.T)
    return ErrorModel(guided, other, metric, linear, usual, float(level), float(lent))


def _details(method: GuidedMethod, seen: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Samples of detail: within coarse pixels, that of the fine bands and the guide (M + R, n);
    and between them, that of the cube and of what the guide misses of it (2, R, n)."""
    fine = method.denoised(seen.images.fine)
    maps = method.guide(fine)
    within = seen.link.detail(np.concatenate([fine, maps]))[:, seen.unchanged]
    coarse = mix(method.analysis, seen.cube)
    usable = seen.images.pristine if seen.images.pristine.any() else seen.cube_valid
    between = high_pass(np.array([coarse, coarse - seen.link.degrade(maps)]), usable)
    return thinned(within, _PIXELS), between[..., usable]
