"""The experiments of the CMlpTR paper, on a copy of URBAN, Houston or Washington DC that you have.

\b
    python pipelines/paper_experiments.py urban URBAN.hdr -o urban-results

FILE is a .mat, an .npz, or a raster that cmlptr reads (GeoTIFF, ENVI). The folder gets each result
as a GeoTIFF, scores.txt, the SAM error maps, and the PSNR by rank and gamma.

Where the paper is silent: the cube is scaled to a maximum of 1; coarse pixel i is centred on fine
pixel 8i + 4 and edges are mirrored; Houston is cropped at --corner, and its IKONOS-like bands are
boxes. The blind runs know only each fine band's centre and width, and the nominal grids.
"""

from __future__ import annotations

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import h5py
import numpy as np
import rioxarray  # noqa: F401  (registers .rio)
import xarray as xr
from affine import Affine
from matplotlib.figure import Figure
from rasterio.enums import Resampling
from scipy import io, ndimage

import cmlptr_geo as cg

RATIO, SIDE, KERNEL_RADIUS, KERNEL_SIGMA = 8, 256, 4, 3.3973
LANDSAT_7 = ((450, 520), (520, 600), (630, 690), (760, 900), (1550, 1750), (2080, 2350))
IKONOS = ((445, 516), (506, 595), (632, 698), (757, 853))
HYDICE_NOISY_BANDS = np.r_[1:5, 76, 87, 101:112, 136:154, 198:211] - 1


@dataclass(frozen=True)
class Scene:
    band_count: int
    span: tuple[float, float]  # nm
    fine_bands: tuple[tuple[int, int], ...]  # edges in nm
    rank: int
    dropped: tuple[int, ...] = ()
    power: float = 1.0


SCENES = {
    "urban": Scene(210, (400, 2500), LANDSAT_7, 5, tuple(HYDICE_NOISY_BANDS)),
    "houston": Scene(144, (380, 1050), IKONOS, 4, power=0.7),
    "wdc": Scene(210, (400, 2500), LANDSAT_7, 6, tuple(HYDICE_NOISY_BANDS)),
}


def read_variables(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".npz":
        with np.load(path) as archive:
            return dict(archive)
    if not h5py.is_hdf5(path):
        return io.loadmat(path)
    with h5py.File(path) as file:  # MATLAB 7.3 stores the axes in reverse
        return {name: item[()].T for name, item in file.items() if isinstance(item, h5py.Dataset)}


def read_cube(path: Path, scene: Scene) -> tuple[np.ndarray, np.ndarray | None]:
    """The (band, y, x) values of a file, and its wavelengths if it has any."""
    if path.suffix.lower() not in (".mat", ".npz"):
        raster = cg.open_raster(path)
        known = np.isfinite(raster.wavelength).all()
        return np.nan_to_num(raster.values), raster.wavelength.values if known else None
    try:
        variables = {name: np.asarray(value) for name, value in read_variables(path).items()}
    except (ValueError, OSError, io.matlab.MatReadError) as error:
        raise click.ClickException(f"cannot read {path}: {error}") from None
    cube = max(variables.values(), key=np.size, default=np.empty(0))
    named = [value.ravel() for name, value in variables.items() if "wavelength" in name.lower()]
    if cube.ndim == 2 and {"nRow", "nCol"} <= variables.keys():  # as unmixing studies share URBAN
        sides = (int(variables[name].item()) for name in ("nRow", "nCol"))
        return cube.reshape(len(cube), *sides, order="F"), named[0] if named else None
    if cube.ndim != 3:
        raise click.ClickException(f"{path} holds no cube: its largest array is {cube.shape}")
    usual = (scene.band_count, scene.band_count - len(scene.dropped))
    counts = (len(named[0]),) if named else usual
    if cube.shape[2] in counts or cube.shape[0] not in counts:
        cube = np.moveaxis(cube, 2, 0)
    return cube, named[0] if named else None


def load_scene(
    path: Path, scene: Scene, wavelengths: np.ndarray | None = None, corner: tuple = (0, 0)
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's ground truth, and its wavelengths in nm."""
    cube, stored = read_cube(path, scene)
    wavelengths = stored if wavelengths is None else wavelengths
    if wavelengths is None:
        click.echo(f"{path} has no wavelengths: assuming even steps; see --wavelengths", err=True)
        wavelengths = np.linspace(*scene.span, scene.band_count)
    wavelengths = wavelengths * (1000.0 if wavelengths.max() < 100 else 1.0)
    cube, wavelengths = (
        np.delete(values, list(scene.dropped), 0) if len(values) == scene.band_count else values
        for values in (cube, wavelengths)
    )
    if len(cube) != len(wavelengths):
        raise click.ClickException(
            f"{path} has {len(cube)} bands for {len(wavelengths)} wavelengths; give --wavelengths"
        )
    cube = without_empty_border(cube)[:, corner[0] :, corner[1] :]
    height, width = (min(side, SIDE) // RATIO * RATIO for side in cube.shape[1:])
    if min(height, width) < 2 * RATIO:
        raise click.ClickException(f"only {height} x {width} pixels of {path} lie past --corner")
    cube = cube[:, :height, :width].astype(float)
    if scene.power != 1:
        cube = cube.clip(0) ** scene.power
    return cube / cube.max(), wavelengths


def without_empty_border(cube: np.ndarray) -> np.ndarray:
    """Peel off the emptiest outer row or column, until none has a pixel that is all zeros."""
    empty = np.asarray(~cube.any(0))
    inner = np.s_[1:, :], np.s_[:-1, :], np.s_[:, 1:], np.s_[:, :-1]
    while empty.size:
        shares = [edge.mean() for edge in (empty[0], empty[-1], empty[:, 0], empty[:, -1])]
        if not any(shares):
            break
        kept = inner[int(np.argmax(shares))]
        cube, empty = cube[:, *kept], empty[kept]
    return cube


def degrade(truth: np.ndarray, wavelengths: np.ndarray, fine_bands: tuple) -> tuple:
    """The two images and the matrices that made them: hsi, msi, P1, P2 and P3."""
    p1, p2 = (
        ndimage.gaussian_filter1d(np.eye(side), KERNEL_SIGMA, axis=0, radius=KERNEL_RADIUS)[
            RATIO // 2 :: RATIO
        ]
        for side in truth.shape[1:]
    )
    inside = np.array([(low <= wavelengths) & (wavelengths <= high) for low, high in fine_bands])
    if not inside.any(1).all():
        missed = fine_bands[inside.any(1).argmin()]
        raise click.ClickException(f"the cube has no band within {missed} nm; is it that scene?")
    p3 = inside / inside.sum(1, keepdims=True)
    return p1 @ truth @ p2.T, np.tensordot(p3, truth, 1), p1, p2, p3


def psnr(truth: np.ndarray, result: np.ndarray) -> float:
    return float(np.mean(10 * np.log10(truth.max() ** 2 / ((truth - result) ** 2).mean((1, 2)))))


def on_map(values: np.ndarray, pixel: float, **band_labels: np.ndarray) -> xr.DataArray:
    """An image at a nominal map position, which both grids share."""
    transform = Affine(pixel, 0, 500_000, 0, -pixel, 4_000_000)
    coords: dict[str, Any] = {name: ("band", labels) for name, labels in band_labels.items()}
    coords["y"] = transform.f - pixel * (np.arange(values.shape[1]) + 0.5)
    coords["x"] = transform.c + pixel * (np.arange(values.shape[2]) + 0.5)
    image = xr.DataArray(values.astype("float32"), coords, ("band", "y", "x"))
    return image.rio.write_crs(32615).rio.write_transform(transform)


def compare(
    truth: np.ndarray, wavelengths: np.ndarray, scene: Scene, inputs: tuple, folder: Path
) -> None:
    """Fuse in each way, and let `cmlptr evaluate` score the results and draw their errors."""
    low, high = np.array(scene.fine_bands, float).T
    hsi = on_map(inputs[0], 2 * RATIO, wavelength=wavelengths)
    msi = on_map(inputs[1], 2, wavelength=(low + high) / 2, fwhm=high - low)
    results = {
        "reference": on_map(truth, 2, wavelength=wavelengths),
        "bicubic": hsi.rio.reproject_match(msi, resampling=Resampling.cubic),
        "paper-non-blind": on_map(
            cg.solve(*inputs, rank=scene.rank).cube, 2, wavelength=wavelengths
        ),
        "paper-blind": cg.fuse(hsi, msi, method="paper", rank=scene.rank),
        "guided-blind": cg.fuse(hsi, msi),
    }
    for name, result in results.items():
        result.cmlptr.to_geotiff(folder / f"{name}.tif", overwrite=True)
    options = f"--ratio {RATIO} --sam-map sam-maps.png --overwrite".split()
    files = [f"{name}.tif" for name in results]
    command = [sys.executable, "-m", "cmlptr_geo", "evaluate", *files, *options]
    table = subprocess.check_output(command, cwd=folder, text=True)
    (folder / "scores.txt").write_text(table)
    click.echo(table, nl=False)


def sweep(truth: np.ndarray, inputs: tuple, ranks: tuple, gammas: tuple, folder: Path) -> None:
    """Non-blind PSNR for each rank and gamma."""
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    click.echo("\nPSNR (dB) at rank" + "".join(f"{rank:7}" for rank in ranks))
    records = []
    for gamma in gammas:
        row = [psnr(truth, cg.solve(*inputs, rank=rank, gamma=gamma).cube) for rank in ranks]
        click.echo(f"gamma {gamma:<11g}" + "".join(f"{value:7.2f}" for value in row))
        ax.plot(ranks, row, "o-", label=f"gamma {gamma:g}")
        records += [{"rank": r, "gamma": gamma, "psnr": v} for r, v in zip(ranks, row, strict=True)]
    ax.set(xlabel="Rank", ylabel="PSNR (dB)", xticks=ranks)
    ax.legend()
    figure.savefig(folder / "sweep.png")
    (folder / "sweep.json").write_text(json.dumps(records, indent=1))


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("name", type=click.Choice(list(SCENES)))
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("-o", "--output", "folder", type=Path, required=True, help="Folder for the results.")
@click.option("--wavelengths", type=click.File(), help="A text file with one band centre a line.")
@click.option("--corner", type=(click.IntRange(0),) * 2, default=(0, 0), help="Row and column.")
@click.option("--rank", "ranks", multiple=True, default=tuple(range(2, 9)), help="For the sweep.")
@click.option("--gamma", "gammas", multiple=True, default=(0.01, 0.1, 1, 10), help="Likewise.")
def main(
    name: str,
    file: Path,
    folder: Path,
    wavelengths: Any,
    corner: tuple[int, int],
    ranks: tuple[int, ...],
    gammas: tuple[float, ...],
) -> None:
    scene = SCENES[name]
    try:
        given = None if wavelengths is None else np.loadtxt(wavelengths, ndmin=1, usecols=0)
        truth, centres = load_scene(file, scene, given, corner)
        inputs = degrade(truth, centres, scene.fine_bands)
        click.echo(f"{name}: {truth.shape[1]} x {truth.shape[2]} x {len(truth)}, rank {scene.rank}")
        folder.mkdir(parents=True, exist_ok=True)
        compare(truth, centres, scene, inputs, folder)
        sweep(truth, inputs, ranks, gammas, folder)
    except (ValueError, OSError, subprocess.CalledProcessError) as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main()
