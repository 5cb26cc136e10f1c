"""Score fusion on cases with a known truth: against peers, part by part, and its uncertainty.

    python pipelines/benchmark_quality.py CASES [--peers PEERS.csv]

CASES has a folder SCENE-PROTOCOL for each case, with hsi.tif, msi.tif and reference.tif. PEERS.csv
has the columns case, psnr, ergas and sam, and a row for each peer on each case.
"""

from __future__ import annotations

import argparse
import csv
import math
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import spearmanr

import cmlptr_geo as cg
from cmlptr_geo import fusion
from cmlptr_geo.calibration.learning import Recipe
from cmlptr_geo.quality.metrics import Scores, score
from cmlptr_geo.settings import FuseSettings

PROTOCOLS = "paper", "satellite", "field", "real"
BARE = Recipe(denoise=False, kernels=0, context=0, shrink=False, prior_steps=0)
ADDITIONS: dict[str, dict[str, Any]] = {
    "+ the cube's noise taken out": {"shrink": True},
    "+ the fine image denoised": {"denoise": True},
    "+ kernels in the guide": {"kernels": Recipe.kernels},
    "+ context in the guide": {"context": Recipe.context},
    "+ one step of NMS-t-CTV (the default)": {"prior_steps": Recipe.prior_steps},
    "+ twenty steps": {"prior_steps": 20},
}


@dataclass(frozen=True)
class Case:
    folder: Path

    @property
    def protocol(self) -> str:
        return self.folder.name.rpartition("-")[2]

    @property
    def inputs(self) -> tuple[Path, Path]:
        return self.folder / "hsi.tif", self.folder / "msi.tif"

    def truth(self) -> np.ndarray:
        return cg.open_raster(self.folder / "reference.tif").values

    def score(self, fused: np.ndarray) -> Scores:
        ratio = fused.shape[1] / cg.open_raster(self.inputs[0]).shape[1]
        truth = self.truth()
        # A shifted cube misses a rim of the truth, so two coarse pixels are left out all round.
        rim = round(2 * ratio) if self.protocol == "field" else 0
        inner = np.s_[:, rim : truth.shape[1] - rim, rim : truth.shape[2] - rim]
        if np.isnan(fused[inner]).any():
            sys.exit(f"{self.folder.name}: the result has gaps")
        result = score(truth[inner], fused[inner], ratio)
        # The peak stays that of the whole truth.
        gain = 20 * math.log10(truth.max() / truth[inner].max())
        return result._replace(psnr=result.psnr + gain)


def by_protocol(cases: list[Case], values: list[float]) -> list[float]:
    groups = defaultdict(list)
    for case, value in zip(cases, values, strict=True):
        groups[case.protocol].append(value)
    return [float(np.mean(groups[name])) if groups[name] else np.nan for name in PROTOCOLS]


def row(*cells: object) -> None:
    print("|", " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells), "|")


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def against_peers(cases: list[Case], table: Path) -> None:
    with table.open(newline="") as lines:
        peers = list(csv.DictReader(lines))
    heading("Case", "PSNR", "Best peer", "Lead", "ERGAS", "Best peer", "SAM", "Best peer")
    leads = []
    for case in cases:
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch) / "fused.tif"
            command = [
                sys.executable,
                "-m",
                "cmlptr_geo",
                "-qq",
                "fuse",
                *case.inputs,
                "-o",
                output,
            ]
            subprocess.run(list(map(str, command)), check=True)
            ours = case.score(cg.open_raster(output).values)
        # No peer copes with the shift, so `field` is held against their unshifted scores.
        name = case.folder.name.replace("-field", "-satellite")
        psnr, ergas, sam = (
            best(float(peer[key]) for peer in peers if peer["case"] == name)
            for key, best in (("psnr", max), ("ergas", min), ("sam", min))
        )
        leads.append(ours.psnr - psnr)
        row(
            case.folder.name, ours.psnr, psnr, f"{leads[-1]:+.2f}", ours.ergas, ergas, ours.sam, sam
        )
    heading("", *PROTOCOLS)
    row("Mean lead", *(f"{lead:+.2f}" for lead in by_protocol(cases, leads)))


def ablation(cases: list[Case]) -> None:
    def mean_psnr(settings: FuseSettings, recipe: Recipe) -> list[float]:
        results = (fusion.prepare(fusion.plan(*c.inputs, settings), recipe).cube() for c in cases)
        scores = [case.score(fused.values).psnr for case, fused in zip(cases, results, strict=True)]
        return by_protocol(cases, scores)

    heading("Mean PSNR", *PROTOCOLS)
    row("`--method paper`, calibrated", *mean_psnr(FuseSettings(method="paper"), Recipe()))
    recipe = BARE
    row("Linear guide and its residual, calibrated", *mean_psnr(FuseSettings(), recipe))
    for name, change in ADDITIONS.items():
        recipe = replace(recipe, **change)
        row(name, *mean_psnr(FuseSettings(), recipe))
    uncalibrated = FuseSettings(psf_fwhm=1, register=False)
    warnings.filterwarnings("ignore", ".*--no-register leaves it there")
    row("The default, with `--psf-fwhm 1 --no-register`", *mean_psnr(uncalibrated, Recipe()))


def uncertainty(cases: list[Case]) -> None:
    heading("Case", "Predicted over true RMS error", "Rank correlation")
    for case in cases:
        error = np.sqrt(np.square(cg.fuse(*case.inputs).values - case.truth()).mean(0))
        predicted = cg.uncertainty(*case.inputs).values[0]
        size = float(np.linalg.norm(predicted) / np.linalg.norm(error))
        row(case.folder.name, size, float(spearmanr(predicted, error, axis=None).statistic))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--peers", type=Path)
    args = parser.parse_args()
    found = [Case(path.parent) for path in sorted(args.cases.glob("*/reference.tif"))]
    cases = [case for protocol in PROTOCOLS for case in found if case.protocol == protocol]
    if not cases:
        sys.exit(f"{args.cases} holds no folder SCENE-PROTOCOL with a reference.tif")
    if args.peers:
        against_peers(cases, args.peers)
    ablation(cases)
    uncertainty([case for case in cases if case.protocol in ("satellite", "real")])


if __name__ == "__main__":
    main()
