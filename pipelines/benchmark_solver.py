"""Time `cmlptr_geo.solve` against the literal float64 Algorithm 1 that the tests keep.

    python pipelines/benchmark_solver.py [CUBE]

Run it from a checkout. The scene is 256 x 256 x 162, degraded as in the paper. It is synthetic,
or the given cube (any file that paper_experiments.py reads), mirrored to that size. Times are CPU
seconds on one thread. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import importlib
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_limits

import cmlptr_geo as cg

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
paper = importlib.import_module("pipelines.paper_experiments")
oracle = importlib.import_module("tests.method.solver.oracle")
scenes = importlib.import_module("tests.scenes")

LEAST_SPEED_UP, ORACLE_DECIBELS, LIMIT_DECIBELS = 10, 0.05, 0.1


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


@click.command(help=__doc__)
@click.argument("cube", required=False, type=click.Path(exists=True, path_type=Path))
@click.option("--side", default=256, show_default=True, type=click.IntRange(32))
def main(cube: Path | None, side: int) -> None:
    if cube is None:
        scene = scenes.make_scene((side, side), bands=162, materials=12).truth
        truth, wavelengths = scene.values.astype(float), scene.wavelength.values
    else:
        truth, wavelengths = paper.load_scene(cube, paper.SCENES["urban"])
        truth = np.pad(truth, ((0, 0), (0, side), (0, side)), "symmetric")[:, :side, :side]
    hsi, msi, *matrices = paper.degrade(truth, wavelengths, paper.LANDSAT_7)
    # The literal algorithm does not scale its data, so both get them as `solve` would scale them.
    peak = hsi.max()
    truth, inputs = truth / peak, (hsi / peak, msi / peak, *matrices)

    with threadpool_limits(1):
        (literal, iterations), slow = timed(oracle.algorithm_1, *inputs, 8)
        tuned, fast = timed(cg.solve, *inputs, rank=8)
        limit, exact = timed(oracle.least_squares_limit, *inputs, 5)
        small, quick = timed(cg.solve, *inputs, rank=5)

    click.echo(f"{' x '.join(map(str, (*truth.shape[1:], len(truth))))}, one thread")
    click.echo(f"{'':22}iterations  CPU (s)  PSNR (dB)")
    psnr = []
    for name, result, steps, seconds in (
        ("rank 8, literal", literal, iterations, slow),
        ("rank 8, solve", tuned.cube, tuned.iterations, fast),
        ("rank 5, closed form", limit, 0, exact),
        ("rank 5, solve", small.cube, small.iterations, quick),
    ):
        psnr.append(paper.psnr(truth, result))
        click.echo(f"{name:22}{steps:10}  {seconds:7.2f}  {psnr[-1]:9.3f}")
    speed_up, apart, short = slow / fast, abs(psnr[0] - psnr[1]), abs(psnr[2] - psnr[3])
    checks = {
        f"{speed_up:.1f} times the literal speed ({LEAST_SPEED_UP})": speed_up >= LEAST_SPEED_UP,
        f"{apart:.3f} dB from the literal result ({ORACLE_DECIBELS})": apart <= ORACLE_DECIBELS,
        f"{short:.3f} dB from the closed form ({LIMIT_DECIBELS})": short <= LIMIT_DECIBELS,
    }
    for text, met in checks.items():
        click.echo(f"{'met' if met else 'MISSED':7}{text}")
    sys.exit(not all(checks.values()))


if __name__ == "__main__":
    main()
