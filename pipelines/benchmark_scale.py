"""Measure the whole command's speed and memory against cubic upsampling. Needs Linux, and two idle
cores.

    python pipelines/benchmark_scale.py SCRATCH [--pair FOLDER] [--areas SMALL LARGE]

A pair is a folder with an int16 hsi.tif, and an msi.tif or band files B*.tif of the same ground.
--areas are two more pairs, for the growth of memory. Without --pair, the demo's scene is mirrored
to three sizes. That needs about 15 GB in SCRATCH.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import rasterio
from rasterio.windows import Window

import cmlptr_geo as cg

CMLPTR = [sys.executable, "-m", "cmlptr_geo", "-qq"]
OPTIONS = ["COMPRESS=ZSTD", "ZSTD_LEVEL=1", "PREDICTOR=2"]
SAMPLE_SECONDS = 0.1
NOISE = 0.01  # Of each band's RMS. It keeps the mirrored copies from compressing as repeats.
INT16 = ["--dtype", "int16", *(f"--co={option}" for option in OPTIONS)]
SIDES = 3072, 1536, 4860


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_bytes: int  # Resident memory summed over all processes, so shared pages count in each.
    file_bytes: int


def measure(command: list[str], folder: Path, cores: int = 2, **variables: str) -> Run:
    """Run a command that writes into `folder`, which is made for it and removed afterwards."""
    pinned = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    folder.mkdir()
    os.sync()  # The previous run's writes are not this one's cost.
    peak, cpu = 0, {}
    start = time.perf_counter()
    with subprocess.Popen(["taskset", "-c", pinned, *command], env=os.environ | variables) as job:
        main = psutil.Process(job.pid)
        while job.returncode is None:
            resident = 0
            for member in [main, *main.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    resident += member.memory_info().rss
                    cpu[member.pid] = sum(member.cpu_times()[:2])
            peak = max(peak, resident)
            with contextlib.suppress(subprocess.TimeoutExpired):
                job.wait(SAMPLE_SECONDS)
    seconds = time.perf_counter() - start
    size = sum(file.stat().st_size for file in folder.iterdir() if file.is_file())
    shutil.rmtree(folder)
    if job.returncode:
        sys.exit(f"failed: {' '.join(command)}")
    return Run(seconds, sum(cpu.values()), peak, size)


def inputs(pair: Path) -> list[str]:
    """The cube, then the fine image's files, of which the first is at the finest resolution."""
    return [str(pair / "hsi.tif"), *map(str, sorted(pair.glob("B*.tif")) or [pair / "msi.tif"])]


def fuse(pair: Path, output: Path, *flags: str) -> list[str]:
    return [*CMLPTR, "fuse", *inputs(pair), "-o", str(output), *flags]


def cubic(pair: Path, output: Path) -> list[str]:
    script = Path(__file__).with_name("upsample_cubic.py")
    return [sys.executable, str(script), *inputs(pair)[:2], str(output), *OPTIONS]


def output_shape(pair: Path) -> tuple[int, int, int]:
    hsi, msi = inputs(pair)[:2]
    with rasterio.open(hsi) as cube, rasterio.open(msi) as fine:
        return cube.count, fine.height, fine.width


def enlarge(pair: Path, folder: Path, side: int) -> Path:
    """Mirror a pair to `side` fine pixels, with fresh noise throughout."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    images = {name: cg.open_raster(pair / name) for name in ("hsi.tif", "msi.tif")}
    for name, image in images.items():
        size = round(side * images["msi.tif"].rio.transform().a / image.rio.transform().a)
        values = image.values
        scale = float(np.nanmax(np.abs(values))) / 10_000
        rows, columns = (
            np.pad(np.arange(n), (0, size), "symmetric")[:size] for n in values.shape[1:]
        )
        profile = {"crs": image.rio.crs, "transform": image.rio.transform(), "nodata": -32768}
        profile |= {"tiled": True, "interleave": "band", "bigtiff": "IF_SAFER", "dtype": "int16"}
        with rasterio.open(folder / name, "w", "GTiff", size, size, len(image), **profile) as file:
            file.scales = [scale] * len(image)
            for number, band in enumerate(values / scale, 1):
                labels = {key: float(image[key][number - 1]) for key in ("wavelength", "fwhm")}
                file.update_tags(number, wavelength_units="Nanometers", **labels)
                sigma = NOISE * np.sqrt(np.nanmean(band**2))
                for top in range(0, size, 1024):
                    strip = band[rows[top : top + 1024]][:, columns]
                    strip += sigma * rng.standard_normal(strip.shape, "float32")
                    stored = np.nan_to_num(strip.round(), nan=-32768).astype("int16")
                    file.write(stored, number, Window(0, top, size, len(strip)))
    return folder


def report(pair: Path, areas: list[Path], scratch: Path, repeats: int) -> None:
    folder = scratch / "output"
    tiff, vrt = folder / "fused.tif", folder / "fused.vrt"
    baseline, full = "Cubic upsampling, int16, ZSTD", "Full cube, int16, ZSTD"

    def first_run() -> Run:
        with tempfile.TemporaryDirectory() as cache:
            return measure(fuse(pair, tiff, *INT16), folder, NUMBA_CACHE_DIR=cache)

    def runner(command: list[str], cores: int = 2) -> Callable[[], Run]:
        return partial(measure, command, folder, cores)

    plans = [
        (baseline, pair, runner(cubic(pair, tiff))),
        (full, pair, runner(fuse(pair, tiff, *INT16))),
        ("Compact output", pair, runner(fuse(pair, vrt))),
        ("Default flags", pair, runner(fuse(pair, tiff))),
        ("Full cube, first run, which compiles", pair, first_run),
        ("Full cube, two worker processes", pair, runner(fuse(pair, tiff, *INT16, "--workers=2"))),
        ("Full cube, one core", pair, runner(fuse(pair, tiff, *INT16), 1)),
        *((full, other, runner(fuse(other, tiff, *INT16))) for other in areas),
    ]
    for flags in (INT16, []):  # The other runs find the kernels compiled.
        measure(fuse(pair, tiff, *flags, "--bands=1"), folder)
    # The runs take turns, so that a busy spell of the machine does not fall on one kind alone.
    rounds = [[run() for _, _, run in plans] for _ in range(repeats)]
    columns = (
        "Run | Output | Seconds, median (range) | Times cubic | CPU seconds | Peak GB | File GB"
    )
    print(f"| {columns} |\n{'|---' * 7}|")
    yardstick = np.median([runs[0].seconds for runs in rounds])
    for (name, source, _), runs in zip(plans, zip(*rounds, strict=True), strict=True):
        seconds = [run.seconds for run in runs]
        cells = (
            name,
            " x ".join(map(str, output_shape(source))),
            f"{np.median(seconds):.1f} ({min(seconds):.1f} to {max(seconds):.1f})",
            f"{np.median(seconds) / yardstick:.2f}" if source == pair else "",
            f"{np.median([run.cpu_seconds for run in runs]):.1f}",
            f"{max(run.peak_bytes for run in runs) / 1e9:.2f}",
            f"{runs[0].file_bytes / 1e9:.2f}",
        )
        print(f"| {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--pair", type=Path, metavar="FOLDER")
    parser.add_argument("--areas", type=Path, nargs=2, metavar=("SMALL", "LARGE"), default=[])
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("this benchmark needs two cores")

    scratch, pair, areas = args.scratch, args.pair, args.areas
    scratch.mkdir(parents=True, exist_ok=True)
    if not pair:
        demo = scratch / "demo"
        subprocess.run([*CMLPTR, "demo", "-o", str(demo)], check=True, stdout=subprocess.DEVNULL)
        pair, *areas = (enlarge(demo, scratch / str(side), side) for side in SIDES)
    report(pair, areas, scratch, args.repeats)


if __name__ == "__main__":
    main()
