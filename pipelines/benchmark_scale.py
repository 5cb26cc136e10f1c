"""Measure speed, memory and scaling on large pairs. Needs Linux, and two idle cores.

    python pipelines/benchmark_scale.py SCRATCH [--pairs SMALL MEDIUM LARGE]

Each pair is a folder with an int16 hsi.tif and an msi.tif of the same ground. Without --pairs, the
demo's scene is mirrored to --sides. The default sizes need about 15 GB in SCRATCH.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import pickle
import re
import subprocess
import sys
import time
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int  # Resident memory summed over all processes, so shared pages count in each.
    main_cpu: float
    other_cpu: float
    file_bytes: int


def measure(command: list[str], output: Path, cores: int) -> Run:
    pinned = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    os.sync()  # The previous run's writes are not this one's cost.
    peak, cpu = 0, {}
    start = time.perf_counter()
    with subprocess.Popen(["taskset", "-c", pinned, *command]) as process:
        main = psutil.Process(process.pid)
        while process.returncode is None:
            resident = 0
            for member in [main, *main.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    resident += member.memory_info().rss
                    cpu[member.pid] = sum(member.cpu_times()[:2])
            peak = max(peak, resident)
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(SAMPLE_SECONDS)
    seconds = time.perf_counter() - start
    if process.returncode:
        sys.exit(f"failed: {' '.join(command)}")
    size = output.stat().st_size
    output.unlink()
    return Run(seconds, peak, cpu.pop(process.pid), sum(cpu.values()), size)


def inputs(pair: Path) -> list[str]:
    return [str(pair / "hsi.tif"), str(pair / "msi.tif")]


def fuse_command(pair: Path, output: Path, workers: int) -> list[str]:
    flags = ["-o", str(output), "--overwrite", "--workers", str(workers), "--dtype", "int16"]
    return [*CMLPTR, "fuse", *inputs(pair), *flags, *(f"--co={item}" for item in OPTIONS)]


def cubic_command(pair: Path, output: Path) -> list[str]:
    script = Path(__file__).with_name("upsample_cubic.py")
    return [sys.executable, str(script), *inputs(pair), str(output), *OPTIONS]


def output_shape(pair: Path) -> tuple[int, int, int]:
    with rasterio.open(pair / "hsi.tif") as cube, rasterio.open(pair / "msi.tif") as fine:
        return cube.count, fine.height, fine.width


def tile_side(pair: Path, output: Path) -> int:
    plan = subprocess.check_output([*fuse_command(pair, output, 2), "--dry-run"], text=True)
    return int(re.findall(r"Tiles: +\d+ of (\d+)", plan)[0])


def enlarge(pair: Path, folder: Path, side: int, most_bands: int | None = None) -> Path:
    """Mirror a pair to `side` fine pixels, with fresh noise throughout."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    images = {name: cg.open_raster(pair / name) for name in ("hsi.tif", "msi.tif")}
    for name, whole in images.items():
        image = whole[:: -(-len(whole) // (most_bands or len(whole)))]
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


def report_graph(pair: Path, scratch: Path, side: int) -> None:
    # The graph does not depend on the number of bands, so a few will do.
    vast = enlarge(pair, scratch / "graph", side, most_bands=8)
    start = time.perf_counter()
    fused = cg.fuse(*map(cg.open_raster, inputs(vast)))
    graph = dict(fused.data.dask)
    seconds = time.perf_counter() - start
    print(
        f"Graph for {side} a side: {seconds:.1f} s with calibration,"
        f" {fused.data.npartitions} tiles, {len(pickle.dumps(graph)) / 1e6:.2f} MB pickled"
    )
    for file in inputs(vast):
        Path(file).unlink()


def report_runs(pairs: list[Path], scratch: Path, repeats: int) -> None:
    small, medium, large = pairs
    output = scratch / "output.tif"
    plans = {
        "cubic": (medium, cubic_command(medium, output), 2),
        "medium": (medium, fuse_command(medium, output, 2), 2),
        "one core": (medium, fuse_command(medium, output, 1), 1),
        "small": (small, fuse_command(small, output, 2), 2),
        "large": (large, fuse_command(large, output, 2), 2),
    }
    # The runs take turns, so that a busy spell of the machine does not fall on one kind alone.
    rounds = [
        {name: measure(command, output, cores) for name, (_, command, cores) in plans.items()}
        for _ in range(repeats)
    ]
    print("| Run | Output | Seconds, median (range) | CPU, ns a value | Peak GB | File GB |")
    print("|---|---|---|---|---|---|")
    runs, peaks = {}, {}
    for name, (pair, _, _) in plans.items():
        ordered = sorted((each[name] for each in rounds), key=lambda run: run.seconds)
        run = runs[name] = ordered[repeats // 2]
        peaks[name] = max(each.peak_bytes for each in ordered) / 1e9
        shape = output_shape(pair)
        print(
            f"| {name} | {' x '.join(map(str, shape))}"
            f" | {run.seconds:.1f} ({ordered[0].seconds:.1f} to {ordered[-1].seconds:.1f})"
            f" | {1e9 * (run.main_cpu + run.other_cpu) / np.prod(shape):.1f}"
            f" | {peaks[name]:.2f} | {run.file_bytes / 1e9:.2f} |"
        )
    area = np.prod(output_shape(large)[1:]) / np.prod(output_shape(small)[1:])
    print(f"\nTime against cubic upsampling: {runs['medium'].seconds / runs['cubic'].seconds:.2f}")
    print(f"Two cores against one: {runs['one core'].seconds / runs['medium'].seconds:.2f}")
    print(
        f"Growth for {area:.1f} times the area:"
        f" time {runs['large'].seconds / runs['small'].seconds:.2f},"
        f" peak memory {peaks['large'] / peaks['small']:.2f}"
    )
    # The difference between two sizes leaves out start-up and calibration.
    side = tile_side(large, output)
    tiles = (np.prod(output_shape(large)[1:]) - np.prod(output_shape(small)[1:])) / side**2
    worker, writer, size = (
        (getattr(runs["large"], cost) - getattr(runs["small"], cost)) / tiles
        for cost in ("other_cpu", "main_cpu", "file_bytes")
    )
    print(
        f"A tile of {side} a side: {worker:.3f} s of CPU on a worker,"
        f" {writer:.3f} s in the writing process, {size / 1e6:.1f} MB sent and written"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    sizes = ("SMALL", "MEDIUM", "LARGE")
    parser.add_argument("--pairs", type=Path, nargs=3, metavar=sizes)
    parser.add_argument("--sides", type=int, nargs=3, metavar=sizes, default=[1536, 3072, 4860])
    parser.add_argument("--graph-side", type=int, default=10980, help="0 leaves this out")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if len(os.sched_getaffinity(0)) < 2:
        sys.exit("this benchmark needs two cores")

    scratch, pairs = args.scratch, args.pairs
    scratch.mkdir(parents=True, exist_ok=True)
    if not pairs:
        demo = scratch / "demo"
        if not demo.exists():
            subprocess.run(
                [*CMLPTR, "demo", "-o", str(demo)], check=True, stdout=subprocess.DEVNULL
            )
        pairs = [enlarge(demo, scratch / str(side), side) for side in args.sides]
    report_runs(pairs, scratch, args.repeats)
    if args.graph_side:
        report_graph(pairs[0], scratch, args.graph_side)


if __name__ == "__main__":
    main()
