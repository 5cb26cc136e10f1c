"""Measure how fusion holds up when the pair is not ideal.

    python pipelines/benchmark_robustness.py CUBE [CUBE ...] [--foreign COARSE TRUTH]

Each CUBE is a hyperspectral raster that serves as the truth. It is degraded to ratio 3 and ten
bands like Sentinel-2's, with noise at 35 dB in the cube and 40 dB in the fine image. --foreign adds
a cube that somebody else degraded, and its truth.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from rasterio.enums import Resampling

import cmlptr_geo as cg
from cmlptr_geo.quality.simulation import coarse_image, fine_image, gaussian_bands, with_noise

RATIO = 3
TEN_METRES = [(493, 65), (560, 35), (665, 30), (833, 105)]
TWENTY_METRES = [(704, 14), (740, 14), (783, 19), (865, 20), (1614, 90), (2202, 174)]
Rows = Iterator[tuple[str, float]]


def cube_of(
    truth: xr.DataArray, ratio: int = RATIO, shift: tuple[float, float] = (0, 0), seed: int = 0
) -> xr.DataArray:
    return with_noise(coarse_image(truth, ratio, 1, shift), 35, (seed, 0)).compute()


def image_of(truth: xr.DataArray) -> xr.DataArray:
    bands = gaussian_bands(TEN_METRES + TWENTY_METRES)
    return with_noise(fine_image(truth, bands), 40, (0, 1)).compute()


def psnr(fused: xr.DataArray, truth: xr.DataArray, where: np.ndarray | bool = True) -> float:
    """The mean over bands, with the truth's maximum as peak, on the pixels that have data."""
    squared = np.square(
        fused.reindex(y=truth.y, x=truth.x, method="nearest", tolerance=1e-3).values - truth.values
    )
    error = np.mean(squared, (1, 2), where=np.isfinite(squared) & where)
    return float(np.mean(10 * np.log10(float(truth.max()) ** 2 / error)))


def ratios(truth: xr.DataArray) -> Rows:
    truth = truth[:, : truth.shape[1] // 24 * 24, : truth.shape[2] // 24 * 24]
    for ratio in (8, 6, 4, 3, 2):
        yield f"PSNR at ratio {ratio}", psnr(cg.fuse(cube_of(truth, ratio), image_of(truth)), truth)


def shifts(truth: xr.DataArray) -> Rows:
    errors = []
    for shift in ((0.1, -0.2), (0.7, -1.3), (-5.5, 3.4), (12, -12)):
        fused = cg.fuse(cube_of(truth, shift=shift), image_of(truth))
        errors.append(np.subtract(json.loads(fused.cmlptr_calibration)["shift"], shift))
    yield "Worst shift error, in % of a coarse pixel", 100 * float(np.abs(errors).max())


def changes(truth: xr.DataArray) -> Rows:
    hsi, msi = cube_of(truth), image_of(truth)
    rows, cols = np.indices(truth.shape[1:]) / np.reshape(truth.shape[1:], (2, 1, 1))
    changed = (np.abs(rows - 0.4) < 0.1**0.5 / 2) & (np.abs(cols - 0.45) < 0.1**0.5 / 2)
    clean = psnr(cg.fuse(hsi, msi), truth, ~changed)
    for name, other in (
        ("an unmasked cloud", float(msi.max())),
        ("other ground", msi.values[:, ::-1, ::-1]),
        ("a masked cloud", np.nan),
    ):
        fused = cg.fuse(hsi, msi.copy(data=np.where(changed, other, msi)))
        yield f"dB lost elsewhere, with {name} on 10%", clean - psnr(fused, truth, ~changed)


def rare_feature(truth: xr.DataArray) -> Rows:
    """An absorption 20% deep and 25 nm wide at 1200 nm, over three coarse pixels a side."""
    band = int(np.abs(truth.wavelength.values - 1200).argmin())
    dip = 0.2 * 0.5 ** ((truth.wavelength.values - truth.wavelength.values[band]) / 12.5) ** 2
    marked = truth.copy(data=truth.values.copy())
    marked.values[:, 7:16, -16:-7] *= (1 - dip)[:, None, None]

    def depth(plain: xr.DataArray, dipped: xr.DataArray) -> np.ndarray:
        return coarse_image(plain.copy(data=plain.values - dipped.values), RATIO, 1).values[band]

    true = depth(truth, marked)
    patch = true > true.max() / 2
    # The cube's noise on so few values moves the depth by several percent, so draws are averaged.
    kept = [
        depth(*(cg.fuse(cube_of(scene, seed=seed), image_of(scene)) for scene in (truth, marked)))
        for seed in range(8)
    ]
    share = np.mean(kept, axis=0)[patch].sum() / true[patch].sum()
    yield "Share of a rare absorption's depth that is kept", float(share)


def mixed_resolutions(truth: xr.DataArray) -> Rows:
    truth = truth[:, : truth.shape[1] // 6 * 6, : truth.shape[2] // 6 * 6]
    hsi, msi = cube_of(truth), image_of(truth)
    sharp, blunt = msi[: len(TEN_METRES)], coarse_image(msi[len(TEN_METRES) :], 2, 1).compute()
    enlarged = blunt.rio.reproject_match(sharp, resampling=Resampling.cubic)
    for name, image in (
        ("the four sharp bands alone", [sharp]),
        ("the six others halved, and upsampled", [sharp, enlarged]),
        ("the six others halved, as they are", [sharp, blunt]),
    ):
        yield f"PSNR with {name}", psnr(cg.fuse(hsi, image), truth)


def foreign(coarse: Path, reference: Path) -> None:
    hsi, truth = cg.open_raster(coarse), cg.open_raster(reference).compute()
    msi = fine_image(truth, gaussian_bands(TEN_METRES + TWENTY_METRES))
    cubic = hsi.rio.reproject_match(truth, resampling=Resampling.cubic)
    print(f"\n{coarse.name}: cubic upsampling {psnr(cubic, truth):.2f} dB")
    for method in ("paper", "guided"):
        fused = cg.fuse(hsi, msi, method=method)
        found = json.loads(fused.cmlptr_calibration)
        optics = "shift {shift}, blur {psf_fwhm}".format(**found)
        print(f"{method} {psnr(fused, truth):.2f} dB, {optics}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cubes", type=Path, nargs="+")
    parser.add_argument("--foreign", type=Path, nargs=2, metavar=("COARSE", "TRUTH"))
    args = parser.parse_args()
    truths = [cg.open_raster(path).compute() for path in args.cubes]
    print("| |", " | ".join(f"{path.parent.name}/{path.name}" for path in args.cubes), "|")
    print("|---" * (len(truths) + 1) + "|")
    for trial in (ratios, shifts, changes, rare_feature, mixed_resolutions):
        for results in zip(*map(trial, truths), strict=True):
            print(f"| {results[0][0]} |", " | ".join(f"{value:.2f}" for _, value in results), "|")
    if args.foreign:
        foreign(*args.foreign)


if __name__ == "__main__":
    main()
