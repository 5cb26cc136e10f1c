"""One cheap pass over the whole cube, to find the places whose spectra a sample would miss."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, product

import numpy as np

from cmlptr_geo.core.patch import Layer, Window

BandReader = Callable[[Window, Sequence[int]], Layer]

_BANDS = 24
_BLOCK_CELLS = 16  # along a side of what is read at once
_MOST_BLOCKS = 64  # up to four million pixels of the cube; a larger one is scanned in part
_SHORTLIST = 48
_WEIGHT = 8
# A window is unusual in a spectral direction if it holds more than this share of the sample's
# variance there. It is worth taking if that raises the log determinant by the second value.
_USUAL_SHARE, _LEAST_GAIN = 0.16, 0.06


class Scan:
    """The second moments C of a few bands' values, in cells of half a sample window.

    A window w is judged by log det (S + C_w) - log det S, for the moments S of the sample so far.
    That is D-optimal design: it favours whatever spectra the sample has least of.
    """

    def __init__(
        self, read: BandReader, area: Window, side: float, sample: Sequence[Layer]
    ) -> None:
        """`sample` has the cube's windows that are taken already, and `side` is their size."""
        pixels = np.hstack([layer.values.reshape(len(layer.values), -1) for layer in sample])
        present = np.isfinite(pixels).sum(1)
        full = np.flatnonzero(present >= 0.9 * present.max())
        self._bands = full[np.unique(np.linspace(0, len(full) - 1, _BANDS).astype(int))]
        pixels = pixels[self._bands]
        self._mean = np.nanmean(pixels, 1, keepdims=True)
        self._spread = np.nanstd(pixels, 1, keepdims=True) + 1e-5 * np.abs(self._mean) + 1e-20
        self._edges = [
            np.linspace(
                span.start, span.stop, max(round(2 * (span.stop - span.start) / side), 2) + 1
            )
            .round()
            .astype(int)
            for span in area
        ]
        shape, size = [len(edges) - 1 for edges in self._edges], len(self._bands) + 1
        self._cells: dict[tuple[int, ...], np.ndarray] = {}
        corners = list(product(*(range(0, count, _BLOCK_CELLS) for count in shape)))
        for index in np.random.default_rng(0).permutation(len(corners))[:_MOST_BLOCKS]:
            self._add_block(read, *corners[index])
        # Whatever its size, the sample so far counts as this many windows.
        moments, full_window = self._moments(pixels), side**2 / np.prod(sample[0].step)
        self._sampled = (
            (moments / (moments[-1, -1] or 1) + 1e-6 * np.eye(size)) * _WEIGHT * full_window
        )

    def take(self, count: int, taken: Sequence[Window]) -> list[tuple[Window, float]]:
        """At most `count` windows with their gains, each the best once those before it are in."""
        middles = [(edges[1:] + edges[:-1]) / 2 for edges in self._edges]
        for window in taken:
            inside = (
                range(*np.searchsorted(at, [span.start, span.stop]))
                for at, span in zip(middles, window, strict=True)
            )
            for cell in product(*inside):
                self._cells.pop(cell, None)
        chosen: list[tuple[Window, float]] = []
        while len(chosen) < count and (best := self._most_unusual()):
            corner, gain = best
            self._sampled += sum(self._cells.pop(cell, 0) for cell in _square(corner))
            chosen.append((self._window(corner, 2), gain))
        return chosen

    def _most_unusual(self) -> tuple[tuple[int, int], float] | None:
        if not self._cells:
            return None
        white = np.linalg.inv(np.linalg.cholesky(self._sampled))
        leverage = np.zeros([len(edges) - 1 for edges in self._edges])
        traces = np.tensordot(list(self._cells.values()), white.T @ white, 2)
        leverage[*np.transpose(list(self._cells))] = traces
        leverage = leverage[1:] + leverage[:-1]
        leverage = leverage[:, 1:] + leverage[:, :-1]
        best = np.argsort(-leverage, axis=None, kind="stable")[:_SHORTLIST]
        corners = [divmod(int(index), leverage.shape[1]) for index in best]
        empty = np.zeros_like(white)
        moments = [sum(self._cells.get(cell, empty) for cell in _square(at)) for at in corners]
        shares = np.linalg.eigvalsh(white @ np.array(moments) @ white.T)
        gains = (np.log1p(np.maximum(shares, _USUAL_SHARE)) - math.log1p(_USUAL_SHARE)).sum(1)
        return (corners[gains.argmax()], float(gains.max())) if gains.max() > _LEAST_GAIN else None

    def _add_block(self, read: BandReader, top: int, left: int) -> None:
        layer = read(self._window((top, left), _BLOCK_CELLS), self._bands.tolist())
        rows, cols = (
            enumerate(
                pairwise(np.searchsorted(centres, edges[first:][: _BLOCK_CELLS + 1] - 0.5)), first
            )
            for centres, edges, first in zip(
                (layer.rows, layer.cols), self._edges, (top, left), strict=True
            )
        )
        for (row, down), (col, across) in product(rows, cols):
            values = layer.values[:, slice(*down), slice(*across)]
            moments = self._moments(values.reshape(len(values), values[0].size))
            if moments[-1, -1]:
                self._cells[row, col] = moments

    def _moments(self, pixels: np.ndarray) -> np.ndarray:
        """Summed over the (band, n) pixels that have data, with a constant band of 1 added."""
        values = np.vstack([(pixels - self._mean) / self._spread, np.ones(pixels.shape[1])])
        values = values[:, np.isfinite(values.sum(0))]
        return values @ values.T

    def _window(self, corner: tuple[int, int], cells: int) -> Window:
        rows, cols = (
            slice(int(edges[first]), int(edges[min(first + cells, len(edges) - 1)]))
            for edges, first in zip(self._edges, corner, strict=True)
        )
        return rows, cols


def _square(corner: tuple[int, int]) -> list[tuple[int, int]]:
    return [(corner[0] + down, corner[1] + across) for down, across in product((0, 1), repeat=2)]
