"""Score fusion on cases with a known truth: against others, part by part, and its own verdicts.

    python pipelines/benchmark_quality.py CASES [--peers PEERS.csv] [--ideal CASES] [--ablation]

CASES has a folder SCENE-PROTOCOL for each case, with hsi.tif, reference.tif and one msi*.tif for
each date. A baselines.json there gives each baseline's psnr. PEERS.csv has the columns case and
psnr, and a row for each peer on each case. --ideal has the same cases without the cube's flaws.
"""

from __future__ import annotations

import argparse
import csv
import json
import math
import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.stats import spearmanr

import cmlptr_geo as cg
from cmlptr_geo import fusion
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.quality.metrics import Scores, score
from cmlptr_geo.settings import FuseSettings

# In all other protocols the cube may miss a rim of the truth, so two coarse pixels are left out.
SCORED_WHOLE = "paper", "satellite"
REAL = "dates", "delivered", "aerial", "sensors"
# In nm: the shoulders and middle of absorptions by water, oil, cellulose and clay; then the two
# bands of the photochemical and of the red-edge index.
DEPTHS = (1100, 1200, 1280), (1690, 1730, 1760), (2030, 2100, 2210), (2120, 2205, 2260)
INDICES = (531, 570), (750, 705)
FEATURE_FWHM = 24
WITHOUT: dict[str, dict[str, Any]] = {
    "the geometry of each band": {"band_geometry": False},
    "the correction of nearest-neighbour resampling": {"nearest": False},
    "the dense field": {"field_gain": 0},
    "the test for gross change": {"change_threshold": 0},
    "the fine image's denoiser": {"denoiser_classes": 0},
    "kernels and context": {"kernels": 0, "context": 0},
    "the Wiener filter": {"wiener": False},
    "the local regression": {"local_prior": 0},
    "the attenuation": {"attenuation": 0},
    "edges in the residual": {"edge_rounds": 0},
    "the bound at zero": {"positive": False},
    "NMS-t-CTV": {"prior_steps": 0},
}


@dataclass(frozen=True)
class Case:
    folder: Path

    @property
    def protocol(self) -> str:
        return self.folder.name.rpartition("-")[2]

    @cached_property
    def inputs(self) -> tuple[Any, list[Path]]:
        return cg.open_raster(self.folder / "hsi.tif"), sorted(self.folder.glob("msi*.tif"))

    @cached_property
    def truth(self) -> np.ndarray:
        return cg.open_raster(self.folder / "reference.tif").values

    @property
    def ratio(self) -> float:
        return self.truth.shape[1] / self.inputs[0].shape[1]

    def inner(self, values: np.ndarray) -> np.ndarray:
        rim = 0 if self.protocol in SCORED_WHOLE else round(2 * self.ratio)
        return values[..., rim : values.shape[-2] - rim, rim : values.shape[-1] - rim]

    def fused(self, tuning: Tuning, **settings: Any) -> np.ndarray:
        plan = fusion.plan(*self.inputs, FuseSettings(**settings))
        return fusion.prepare(plan, tuning).cube().values

    def score(self, fused: np.ndarray) -> Scores:
        if np.isnan(self.inner(fused)).any():
            sys.exit(f"{self.folder.name}: the result has gaps")
        result = score(self.inner(self.truth), self.inner(fused), self.ratio)
        # The peak stays that of the whole truth.
        gain = 20 * math.log10(self.truth.max() / self.inner(self.truth).max())
        return result._replace(psnr=result.psnr + gain)

    @cached_property
    def cubic(self) -> np.ndarray:
        zoom = 1, self.ratio, self.ratio
        return ndimage.zoom(self.inputs[0].values, zoom, mode="reflect", grid_mode=True)

    def feature_error(self, fused: np.ndarray) -> float:
        """The median error of each depth and index, over cubic upsampling's, on bright ground."""
        brightness, wavelength = self.inner(self.truth).mean(0), self.inputs[0].wavelength.values
        true, ours, plain = (
            features(self.inner(cube)[:, brightness > 0.3 * brightness.mean()], wavelength)
            for cube in (self.truth, fused, self.cubic)
        )
        errors = np.median(np.abs([ours - true, plain - true]), axis=2)
        return float(np.mean(errors[0] / errors[1]))

    def others(self, peers: list[dict[str, str]]) -> dict[str, float]:
        if (path := self.folder / "baselines.json").exists():
            return {name: found["psnr"] for name, found in json.loads(path.read_text()).items()}
        # No peer copes with the shift, so `field` is held against their unshifted scores.
        name = self.folder.name.replace("-field", "-satellite")
        return {str(i): float(peer["psnr"]) for i, peer in enumerate(peers) if peer["case"] == name}


def features(spectra: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """(feature, n): the absorption depths and indices that the (band, n) spectra cover."""

    def at(nm: float) -> np.ndarray:
        weights = 0.5 ** ((2 * (wavelength - nm) / FEATURE_FWHM) ** 2)
        return weights @ spectra / weights.sum()

    def covered(group: tuple[int, ...]) -> bool:
        return all(np.abs(wavelength - nm).min() <= FEATURE_FWHM / 2 for nm in group)

    depths = [
        1 - at(b) / (at(a) + (at(c) - at(a)) * (b - a) / (c - a))
        for a, b, c in filter(covered, DEPTHS)
    ]
    indices = [(at(a) - at(b)) / (at(a) + at(b)) for a, b in filter(covered, INDICES)]
    return np.array(depths + indices)


def by_protocol(cases: list[Case], values: Iterable[float]) -> dict[str, list[float]]:
    groups: dict[str, list[float]] = {}
    for case, value in zip(cases, values, strict=True):
        groups.setdefault(case.protocol, []).append(value)
    return groups


def row(*cells: object) -> None:
    text = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(text), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def signed(value: Any) -> str:
    return "" if math.isnan(value) else f"{round(value, 2) + 0.0:+.2f}"


def leads(cases: list[Case], peers: list[dict[str, str]]) -> None:
    heading("Case", "PSNR", "ERGAS", "SAM", "Lead", "Over cubic")
    results = []
    for case in cases:
        ours, others = case.score(case.fused(Tuning())), case.others(peers)
        best, cubic = max(others.values(), default=math.nan), others.get("cubic", math.nan)
        results.append((ours.psnr, ours.psnr - best, ours.psnr - cubic))
        row(case.folder.name, ours.psnr, ours.ergas, ours.sam, *map(signed, results[-1][1:]))
    heading("Protocol", "Cases", "Mean PSNR", "Mean lead", "Least lead", "Least over cubic")
    psnr, lead, over = (by_protocol(cases, column) for column in zip(*results, strict=True))
    for name, values in psnr.items():
        figures = np.mean(lead[name]), min(lead[name]), min(over[name])
        row(name, len(values), float(np.mean(values)), *map(signed, figures))


def flaws(cases: list[Case], ideal: Path) -> None:
    heading("Protocol", "Cases", "Against no flaws", "Mean lead", "Least lead", "Features", "Worst")
    results = []
    for case in cases:
        fused, twin = case.fused(Tuning()), Case(ideal / case.folder.name)
        psnr, best = case.score(fused).psnr, max(case.others([]).values())
        lead = psnr - 20 * math.log10(case.truth.max()) - best  # the baselines' peak is 1
        against = psnr - twin.score(twin.fused(Tuning())).psnr
        results.append((against, lead, case.feature_error(fused)))
    lost, ahead, errors = (by_protocol(cases, column) for column in zip(*results, strict=True))
    for name, values in lost.items():
        figures = map(signed, (np.mean(values), np.mean(ahead[name]), min(ahead[name])))
        row(name, len(values), *figures, float(np.mean(errors[name])), max(errors[name]))


def verdicts(cases: list[Case]) -> None:
    heading(
        "Case", "Error over cubic's", "Self-check", "Predicted over true error", "Rank correlation"
    )
    for case in cases:
        error, plain = (
            case.inner(np.sqrt(np.square(result - case.truth).mean(0)))
            for result in (case.fused(Tuning()), case.cubic)
        )
        check, predicted = cg.self_check(*case.inputs), cg.uncertainty(*case.inputs).values[0]
        row(
            case.folder.name,
            float(np.linalg.norm(error) / np.linalg.norm(plain)),
            check.fused_error / check.upsampled_error,
            float(np.linalg.norm(case.inner(predicted)) / np.linalg.norm(error)),
            float(spearmanr(case.inner(predicted), error, axis=None).statistic),
        )


class Changes:
    """The change in each protocol's mean PSNR from the default's."""

    def __init__(self, cases: list[Case]) -> None:
        self._cases = cases
        self.default = self._means(Tuning())

    def __call__(self, tuning: Tuning, **settings: Any) -> np.ndarray:
        means = self._means(tuning, **settings)
        return np.array([means[name] - default for name, default in self.default.items()])

    def _means(self, tuning: Tuning, **settings: Any) -> dict[str, float]:
        scores = (case.score(case.fused(tuning, **settings)).psnr for case in self._cases)
        return {name: float(np.mean(v)) for name, v in by_protocol(self._cases, scores).items()}


def ablation(changes: Changes) -> None:
    heading("Change in mean PSNR", *changes.default)
    for name, change in WITHOUT.items():
        row(f"Without {name}", *map(signed, changes(Tuning(**change))))
    row("`--no-repair`", *map(signed, changes(Tuning(), repair=False)))
    row("With twenty steps of NMS-t-CTV", *map(signed, changes(Tuning(prior_steps=20))))
    row("`--method paper`", *map(signed, changes(Tuning(), method="paper")))


def constants(changes: Changes) -> None:
    heading("Constant", "Value", "Halved", "Doubled")
    for name in (item.name for item in fields(Tuning)):
        if not isinstance(value := getattr(Tuning, name), bool) and value:
            trials = (replace(Tuning(), **{name: type(value)(value * by)}) for by in (0.5, 2))
            spans = (f"{signed(c.min())} to {signed(c.max())}" for c in map(changes, trials))
            row(f"`{name}`", f"{value:g}", *spans)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--peers", type=Path)
    parser.add_argument("--ideal", type=Path, help="the same cases without flaws")
    parser.add_argument("--protocols", nargs="+", help="only these, in this order")
    parser.add_argument("--ablation", action="store_true", help="leave each part out in turn")
    parser.add_argument("--constants", action="store_true", help="halve and double each")
    args = parser.parse_args()
    found = [Case(path.parent) for path in sorted(args.cases.glob("*/reference.tif"))]
    protocols = args.protocols or sorted({case.protocol for case in found})
    if not (cases := [case for name in protocols for case in found if case.protocol == name]):
        sys.exit(f"{args.cases} holds no folder SCENE-PROTOCOL with a reference.tif")
    warnings.simplefilter("ignore", cg.CmlptrWarning)
    if args.ablation or args.constants:
        changes = Changes(cases)
        for wanted, table in (args.ablation, ablation), (args.constants, constants):
            if wanted:
                table(changes)
    elif args.ideal:
        flaws(cases, args.ideal)
    else:
        leads(
            cases, list(csv.DictReader(args.peers.read_text().splitlines())) if args.peers else []
        )
        verdicts([case for case in cases if case.protocol in REAL])


if __name__ == "__main__":
    main()
