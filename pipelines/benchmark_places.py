"""Score small, unusual places in large scenes, against the same places fused alone.

    python pipelines/benchmark_places.py SCENES

SCENES has a folder for each scene, with hsi.tif and msi.tif. In it, a folder for each place holds
its own crop of the pair, its reference.tif, and a place.json with its `window` (column, row, width,
height) and the PSNR of the `baselines`.
"""

from __future__ import annotations

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cmlptr_geo as cg

RIM = 9  # fine pixels that are not scored


def errors(result: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each band's mean squared error."""
    return np.square(result - truth)[:, RIM:-RIM, RIM:-RIM].mean((1, 2))


def places(scene: Path) -> Iterator[tuple[str, float, float, float]]:
    """Each place's lead over itself fused alone and over the best baseline, in dB, and its
    predicted error over the true one."""
    pair = scene / "hsi.tif", scene / "msi.tif"
    fused, predicted = cg.fuse(*pair, tile=240), cg.uncertainty(*pair, tile=240)
    for path in sorted(scene.glob("*/place.json")):
        facts, folder = json.loads(path.read_text()), path.parent
        col, row, width, height = facts["window"]
        window = np.s_[:, row : row + height, col : col + width]
        truth = cg.open_raster(folder / "reference.tif").values
        within = errors(fused[window].values, truth)
        alone = errors(cg.fuse(folder / "hsi.tif", folder / "msi.tif").values, truth)
        psnr, psnr_alone = (-10 * float(np.log10(each).mean()) for each in (within, alone))
        ratio = np.sqrt(errors(predicted[window].values, 0 * truth[:1])[0] / within.mean())
        lead = psnr - max(facts["baselines"].values())
        yield f"{scene.name}/{folder.name}", psnr - psnr_alone, lead, float(ratio)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path)
    warnings.simplefilter("ignore", cg.CmlptrWarning)
    print("| Place | Against alone | Lead | Predicted over true error |\n|---|---|---|---|")
    for cube in sorted(parser.parse_args().scenes.glob("*/hsi.tif")):
        for name, against, lead, ratio in places(cube.parent):
            print(f"| {name} | {against:+.2f} | {lead:+.2f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
