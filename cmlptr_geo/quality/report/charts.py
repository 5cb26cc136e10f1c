"""Lays out line charts in percent of their frame, so that they fit any screen at one text size."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

Range = tuple[float, float]

# A line is broken where its points lie this many usual steps apart, as across water bands.
_GAP = 5
_MOST_POINTS = 600


@dataclass(frozen=True)
class Line:
    """`style` is a class of the page's style sheet."""

    x: np.ndarray
    y: np.ndarray
    style: str


@dataclass(frozen=True)
class Chart:
    """Positions are percentages from the left and from the top."""

    paths: list[tuple[str, str]]  # style, SVG path
    shaded: list[Range]  # left, width
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]


@dataclass(frozen=True)
class Arrows:
    path: str  # SVG, in the picture's pixels: a line along each shift
    dots: str
    magnified: float
    longest: float  # in coarse pixels


def arrows(shifts: np.ndarray, side: int, ratio: float) -> Arrows:
    """From (4, n) rows, columns and shifts along both, in a picture `side` pixels long."""
    longest = float(np.hypot(*shifts[2:]).max(initial=0))
    # Shifts too slight to matter stay too short to see.
    magnified = float(f"{side / 20 / max(longest, 0.25 * ratio):.1g}")
    path = "".join(
        f"M{x + 0.5:.1f} {y + 0.5:.1f}l{magnified * across:.1f} {magnified * down:.1f}"
        for y, x, down, across in shifts.T
    )
    dots = "".join(f"M{x + 0.5:.1f} {y + 0.5:.1f}h0" for y, x in shifts[:2].T)
    return Arrows(path, dots, magnified, longest / ratio)


def line_chart(lines: Sequence[Line], shaded: Iterable[Range] = (), x_steps: int = 6) -> Chart:
    """The y axis includes zero. `shaded` holds ranges of x."""
    xs, ys = (np.concatenate([getattr(line, axis) for line in lines]) for axis in "xy")
    known = np.isfinite(xs) & np.isfinite(ys)
    left, right = _extent(xs[known])
    bottom, top = _extent(np.append(ys[known], 0))
    top += 0.08 * (top - bottom)

    def across(x: np.ndarray | float) -> np.ndarray:
        return np.round(100 * (np.asarray(x, float) - left) / (right - left), 2)

    def down(y: np.ndarray | float) -> np.ndarray:
        return np.round(100 * (top - np.asarray(y, float)) / (top - bottom), 2)

    edges = (across(np.clip(span, left, right)) for span in shaded)
    return Chart(
        [(line.style, _path(across(line.x), down(line.y))) for line in lines],
        [(float(start), round(float(stop - start), 2)) for start, stop in edges],
        [(float(across(x)), f"{x:g}") for x in _ticks(left, right, x_steps)],
        [(float(down(y)), f"{y:g}") for y in _ticks(bottom, top, 5)],
    )


def _extent(values: np.ndarray) -> Range:
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    return low, high if high > low else low + 1


def _ticks(low: float, high: float, most: int) -> list[float]:
    values = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
    return [float(value) + 0.0 for value in values if low <= value <= high]


def _path(x: np.ndarray, y: np.ndarray) -> str:
    order = np.argsort(x, kind="stable")[:: len(x) // _MOST_POINTS + 1]
    order = order[np.isfinite(x[order])]
    x, y = x[order], y[order]
    if not len(x):
        return ""
    steps = np.diff(x, prepend=x[0])
    known = np.isfinite(y)
    joined = np.append(False, known[:-1]) & (steps <= _GAP * np.quantile(steps, 0.75))
    # "h0" makes a dot of a point that stands alone.
    return "".join(
        f"L{a:g} {b:g}" if join else f"M{a:g} {b:g}h0"
        for a, b, join in zip(x[known], y[known], joined[known], strict=True)
    )
