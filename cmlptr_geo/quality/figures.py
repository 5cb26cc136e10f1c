"""The figures that `cmlptr demo` and `cmlptr evaluate` save."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cmlptr_geo.quality.pictures import stretch_limits, to_rgba

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A wider stretch calms a false-colour composite, and clips fewer of the differences on show.
_HEADROOM = (-0.12, 0.2)
_PAPER, _INK, _FAINT_INK = "#14181f", "#f2f4f7", "#a3adbb"


def comparison_figure(panels: Sequence[tuple[str, str, np.ndarray]], footer: str) -> Figure:
    """(Title, caption, (3, y, x) image) panels of one place, side by side, stretched as the last.

    Each pixel of the last becomes a whole number of screen pixels, which keeps a PNG small.
    """
    from matplotlib.figure import Figure

    finest = panels[-1][2]
    height, width = (side * max(1, 450 // max(finest.shape[1:])) for side in finest.shape[1:])
    gap, above, below, dpi = 16, 76, 42, 100
    size = np.array([gap + len(panels) * (width + gap), below + height + above])
    figure = Figure(tuple(size / dpi), dpi=dpi, facecolor=_PAPER)
    limits = stretch_limits(finest)
    limits += np.diff(limits) * _HEADROOM
    for index, (title, caption, rgb) in enumerate(panels):
        left = gap + index * (width + gap)
        ax = figure.add_axes(tuple(np.array([left, below, width, height]) / np.tile(size, 2)))
        ax.imshow(to_rgba(rgb, limits), interpolation="nearest", aspect="auto")
        ax.set_axis_off()
        x, y = left / size[0], below + height
        figure.text(x, (y + 40) / size[1], title, color=_INK, size=15, weight="bold")
        figure.text(x, (y + 14) / size[1], caption, color=_FAINT_INK, size=11)
    figure.text(gap / size[0], 16 / size[1], footer, color=_FAINT_INK, size=9)
    return figure


def angle_figure(angles: Mapping[str, np.ndarray], largest: float) -> Figure:
    """Named maps of the spectral angle, on one scale from 0 to `largest` degrees."""
    from matplotlib.figure import Figure

    figure = Figure((3 * len(angles) + 1, 3.2), layout="compressed")
    axes = figure.subplots(1, len(angles), squeeze=False)[0]
    for ax, (name, angle) in zip(axes, angles.items(), strict=True):
        image = ax.imshow(angle, cmap="magma", vmin=0, vmax=largest, interpolation="nearest")
        ax.set_title(f"{name}\nmean {np.nanmean(angle):.2f}°", size=10)
        ax.set_axis_off()
    figure.colorbar(image, ax=axes, extend="max", label="Spectral angle (degrees)")
    return figure
