"""Finds the shift to the nearest coarse pixel, and whether the two images match at all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from cmlptr_geo.calibration.cells import Cell
from cmlptr_geo.calibration.sample import LONGEST_SHIFT
from cmlptr_geo.calibration.statistics import robust_spread, whitening
from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.agreement import MOST_HIDDEN
from cmlptr_geo.model.filters import grow, high_pass
from cmlptr_geo.model.link import Link
from cmlptr_geo.model.optics import Optics
from cmlptr_geo.solver.operators import mix

_FINE_COMPONENTS, _CUBE_COMPONENTS = 3, 4
# A peak this many times the background is a match, however much else has changed.
_BEYOND_DOUBT = 25
_CHANCE = 1e-8
_MOST_DRIFT = 5  # coarse pixels, between one cell and the scene
_OFFSETS = np.arange(-LONGEST_SHIFT, LONGEST_SHIFT + 1)


@dataclass(frozen=True)
class Match:
    found: bool
    beyond_doubt: bool
    shifts: np.ndarray  # (cells, 2) in coarse pixels
    pixels: int  # coarse pixels with fine data under them and all around


def search(cells: Sequence[Cell]) -> Match:
    """Correlates the leading components of the two images, so it needs no spectral response."""
    optics = Optics.declared(cells[0].coarse.step, 1.0)
    fines = _components([_on_the_cubes_lattice(cell, optics) for cell in cells], _FINE_COMPONENTS)
    cubes = _components([(cell.coarse, cell.coarse_valid) for cell in cells], _CUBE_COMPONENTS)
    surfaces, counts = np.transpose(
        [_likeness(*pair) for pair in zip(fines, cubes, strict=True)], (1, 0, 2, 3)
    )
    terms = len(fines[0][0].values) * len(cubes[0][0].values)
    # Among equals, as in a repeating pattern, the shortest shift wins.
    nearness = 1 - 0.01 * np.hypot(*np.meshgrid(_OFFSETS, _OFFSETS))
    pooled = surfaces.sum(0)
    best = np.array(np.unravel_index((pooled * nearness).argmax(), pooled.shape))
    pixels = counts.sum(0)[*best]
    # A smooth scene matches itself over many shifts: no sharp peak, but a high correlation.
    found = _stands_out(pooled, terms * len(cells)) or pooled[*best] > max(0.7 * pixels, 6 * terms)
    near = np.outer(*(np.abs(np.arange(len(_OFFSETS)) - index) <= _MOST_DRIFT for index in best))
    shifts = []
    for surface in surfaces:
        clear = _stands_out(surface, terms) and near.flat[surface.argmax()]
        shifts.append(
            np.unravel_index((surface * nearness * near).argmax(), near.shape) if clear else best
        )
    inner = sum(int((~grow(np.pad(~valid, 1, constant_values=True))).sum()) for _, valid in fines)
    inner = min(inner, int(counts.sum(0).max()))
    beyond_doubt = pooled.max() > _BEYOND_DOUBT * np.median(pooled[pooled > 0]) if found else False
    return Match(bool(found), bool(beyond_doubt), _OFFSETS[np.array(shifts)], inner)


def has_structure(cells: Sequence[Cell]) -> bool:
    """Whether both images hold more than a constant and noise."""
    cubes = [(cell.coarse.values, cell.coarse_valid) for cell in cells]
    return _correlated(cubes) and _correlated([(c.fine.values, c.fine_valid) for c in cells])


def _correlated(images: Sequence[tuple[np.ndarray, np.ndarray]]) -> bool:
    pairs = []
    for values, valid in images:
        both = valid[1:] & valid[:-1]
        pairs.append([values[:, 1:][:, both], values[:, :-1][:, both]])
    both = np.concatenate(pairs, axis=2)
    here, above = both - both.sum(2, keepdims=True) / max(both.shape[2], 1)
    return any(
        (one * other).sum() > 0.3 * np.square(one).sum() + 1e-6 * one.size
        for one, other in ((here, above), (here[1:], here[:-1]))
    )


def _on_the_cubes_lattice(cell: Cell, optics: Optics) -> tuple[Layer, np.ndarray]:
    """The cell's fine image as the cube would see it, even where the cube has no pixels."""
    lines = [
        centres[0] + step * np.arange(*np.ceil((np.array(core) - centres[0]) / step))
        for centres, step, core in zip(
            (cell.coarse.rows, cell.coarse.cols), cell.coarse.step, cell.core, strict=True
        )
    ]
    lattice = Layer(np.empty((0, *map(len, lines))), lines[0], lines[1], cell.coarse.step)
    link = Link(optics, lattice, cell.fine)
    layer = replace(lattice, values=link.degrade(cell.fine.values))
    return layer, link.hidden(cell.fine_valid) < MOST_HIDDEN


def _components(
    images: Sequence[tuple[Layer, np.ndarray]], count: int
) -> list[tuple[Layer, np.ndarray]]:
    """The leading components of the detail, squashed so that no cloud or glint dominates."""
    some = images[:: max(1, len(images) // 4)]
    pixels = np.hstack([high_pass(layer.values, valid)[:, valid] for layer, valid in some])
    if pixels.size:
        length = np.linalg.norm(pixels, axis=0)
        pixels = pixels / np.maximum(length, 2 * np.median(length) + 1e-9)
    axes = whitening(pixels)[:count]
    details = [high_pass(mix(axes, layer.values), valid) for layer, valid in images]
    pixels = np.hstack(
        [detail[:, valid] for detail, (_, valid) in zip(details, images, strict=True)]
    )
    limit = (
        2 * robust_spread(pixels) + 0.3 * pixels.std(1) + 1e-9
        if pixels.size
        else np.ones(len(axes))
    )
    again = whitening(np.tanh(pixels / limit[:, None]), floor=1e-3)
    return [
        (replace(layer, values=mix(again, np.tanh(detail / limit[:, None, None]))), valid)
        for detail, (layer, valid) in zip(details, images, strict=True)
    ]


def _likeness(fine: tuple[Layer, np.ndarray], cube: tuple[Layer, np.ndarray]) -> np.ndarray:
    """For each shift: the count of pixels times their summed squared correlations; the count."""
    (one, one_valid), (other, other_valid) = fine, cube
    size = [
        fft.next_fast_len(a + b + 2 * LONGEST_SHIFT, real=True)
        for a, b in zip(one_valid.shape, other_valid.shape, strict=True)
    ]
    start = np.rint(
        np.subtract([other.rows[0], other.cols[0]], [one.rows[0], one.cols[0]]) / one.step
    )
    lags = np.ix_(
        *((_OFFSETS + int(first)) % length for first, length in zip(start, size, strict=True))
    )

    def correlate(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        spectra = [fft.rfft2(side.astype(np.float32), size) for side in (left, right)]
        return fft.irfft2(spectra[0] * spectra[1].conj(), size)[..., lags[0], lags[1]]

    count = np.rint(correlate(one_valid, other_valid))
    products = np.square(correlate(one.values[:, None], other.values[None])).sum((0, 1))
    energies = correlate(np.square(one.values).mean(0), other_valid)
    energies *= correlate(one_valid, np.square(other.values).mean(0))
    enough = (count >= np.clip(0.3 * count.max(), 12, 50)) & (energies > 1e-6 * count**2)
    return np.array([np.where(enough, count * products / np.maximum(energies, 1e-12), 0), count])


def _stands_out(surface: np.ndarray, terms: int) -> bool:
    """Whether the peak is beyond chance, for a sum of `terms` squares with the surface's median."""
    values = surface[surface > 0]
    if not values.size:
        return False
    # Pixels are not independent, and vary in strength, so few terms count in effect.
    terms = min(terms, 16)
    return bool(
        values.max() / np.median(values)
        > special.chdtri(terms, _CHANCE) / special.chdtri(terms, 0.5)
    )
