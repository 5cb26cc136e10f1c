"""Small samples of an image, by which its contents are judged at a cost that no size raises."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.core.grid import Window

PROBE_SIDE = 32  # pixels
EDGE_PIECE = 64
_PIECES_A_SIDE = 5


def probes(window: Window, side: int = PROBE_SIDE, count: int = 3) -> list[Window]:
    """Up to `count` by `count` squares spread over a window, from its middle outwards."""

    def along(span: slice) -> list[slice]:
        size = span.stop - span.start
        order = sorted(range(count), key=lambda step: abs(2 * step + 1 - count))
        starts = (size * (2 * step + 1) // (2 * count) - side // 2 for step in order)
        inside = dict.fromkeys(span.start + max(min(start, size - side), 0) for start in starts)
        return [slice(start, min(start + side, span.stop)) for start in inside]

    return [(rows, cols) for rows in along(window[0]) for cols in along(window[1])]


def survey(window: Window, side: int, count: int) -> list[Window]:
    """As `probes`, but the whole of a window that is not much larger than they would be."""
    area = (window[0].stop - window[0].start) * (window[1].stop - window[1].start)
    return [window] if area <= 2 * (side * count) ** 2 else probes(window, side, count)


def edges(shape: tuple[int, int]) -> list[list[Window]]:
    """Pieces of the top, bottom, left and right edge, each from corner to corner."""

    def along(size: int) -> list[slice]:
        count = min(max(-(-size // EDGE_PIECE), 2), _PIECES_A_SIDE)
        starts = np.linspace(0, max(size - EDGE_PIECE, 0), count, dtype=int).tolist()
        return [slice(start, min(start + EDGE_PIECE, size)) for start in starts]

    rows, cols = ([slice(0, 1), slice(size - 1, size)] for size in shape)
    return [
        *([(row, span) for span in along(shape[1])] for row in rows),
        *([(span, col) for span in along(shape[0])] for col in cols),
    ]


def some_bands(good: np.ndarray, most: int = 5) -> list[int]:
    """The indices of a few good bands, spread from the first to the last."""
    bands = np.flatnonzero(good)
    chosen = np.linspace(0, len(bands) - 1, min(most, len(bands))).round().astype(int)
    return bands[chosen].tolist()
