"""Choose bands by name, pattern, number or wavelength."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError

BandChoice = str | Sequence[str | int]

_SPAN = (
    r"(?P<low>\d+(\.\d*)?)(\s*(nm|[uμ]m)?\s*[-:\u2013]\s*(?P<high>\d+(\.\d*)?))?"
    r"\s*(?P<unit>nm|[uμ]m)?"
)
_NEAR_NM = 20


def select_bands(bands: Bands, choice: BandChoice, subject: str, option: str) -> np.ndarray:
    """The indices of the chosen bands, in the image's order.

    Items, in a list or between commas, are names (`B8A`), patterns (`SR_B*`), numbers from 1
    (`3`, `10-40`) or wavelengths with their unit (`400-1000nm`; `0.55um` is the nearest band).
    An item after `!` is left out. `subject` and `option` name the image and the setting.
    """
    chosen, dropped = np.zeros((2, len(bands)), bool)
    for item in items_of(bands, choice):
        found = _matching(bands, item.removeprefix("!").strip())
        if not found.any():
            raise CmlptrError(
                f"{option} asks for {item[:60]!r}, which {subject} lacks; {_offer(bands)}"
            )
        (dropped if item.startswith("!") else chosen)[found] = True
    indices = np.flatnonzero((chosen if chosen.any() else True) & ~dropped)
    if not indices.size:
        raise CmlptrError(f"{option} leaves no band of {subject}; {_offer(bands)}")
    return indices


def items_of(bands: Bands, choice: BandChoice) -> list[str]:
    if isinstance(choice, str):
        choice = [choice] if choice in bands.names else re.split("[,;]", choice)
    return [text for item in choice if (text := str(item).strip())]


def _matching(bands: Bands, item: str) -> np.ndarray:
    numbers = np.arange(1, len(bands) + 1)
    if span := re.fullmatch(_SPAN, item.casefold()):
        low, high = sorted(float(end) for end in (span["low"], span["high"] or span["low"]))
        if not span["unit"]:
            return (numbers >= low) & (numbers <= high) & (low >= 1 and high <= len(bands))
        low, high = (round(end * (1 if span["unit"] == "nm" else 1e3), 6) for end in (low, high))
        if span["high"]:
            return (bands.wavelength >= low) & (bands.wavelength <= high)
        distance = np.nan_to_num(np.abs(bands.wavelength - low), nan=np.inf)
        near = distance <= np.fmax(bands.fwhm, _NEAR_NM)
        return near & (numbers == distance.argmin() + 1)
    wanted = _spelling(item)
    return np.array(
        [
            wanted in (_spelling(name), colour) or fnmatchcase(name.casefold(), item.casefold())
            for name, colour in zip(bands.names, bands.colours, strict=True)
        ]
    )


def _offer(bands: Bands) -> str:
    names = bands.names if len(bands) <= 16 else (*bands.names[:2], "...", bands.names[-1])
    text = f"give numbers from 1 to {len(bands)}, or names ({', '.join(names)})"
    known = bands.wavelength[np.isfinite(bands.wavelength)]
    return (
        f"{text}, or a range within {known.min():.0f}-{known.max():.0f}nm" if known.size else text
    )


def _spelling(name: str) -> str:
    """The same for 'B02' and 'b2'."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", name.casefold())
