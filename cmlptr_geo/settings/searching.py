"""The settings of a search for fine images."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, fields
from typing import Any

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import checks
from cmlptr_geo.settings.base import Settings, flag_of, setting


def _day(value: Any) -> str:
    """From text, or from the dates of TOML, Python, NumPy and pandas."""
    try:
        return datetime.datetime.fromisoformat(str(value).strip()).date().isoformat()
    except ValueError:
        raise checks.InvalidValue("a day such as 2024-06-12") from None


@dataclass(frozen=True, kw_only=True)
class CatalogSettings(Settings):
    """Where and when to look for fine images, if none is given."""

    title = "Searching a catalogue"

    catalog: str | None = setting(
        None,
        "Find the fine images in a STAC catalogue: a URL, a catalog.json, earth-search or"
        " planetary-computer.",
        "URL|NAME",
        check=checks.text,
    )
    collection: str | None = setting(
        None, "Collection to search; by default Sentinel-2 Level 2A.", "ID", check=checks.text
    )
    date: str | None = setting(
        None, "Day to search around; by default the cube's.", "YYYY-MM-DD", check=_day
    )
    days: int = setting(30, "Days to search before and after.", "N", least=0, most=3660)
    max_dates: int = setting(4, "Most dates to take from the catalogue.", "N", least=1)

    def check_against(self, has_fine_image: bool) -> None:
        """There must be a fine image or a catalogue, and not both."""
        if has_fine_image and self.catalog:
            raise CmlptrError("both a fine image and a catalogue are given; leave one out")
        if not (has_fine_image or self.catalog):
            raise CmlptrError(
                "no fine image is given; name one after the cube, or a catalogue to find it in, "
                "by giving --catalog a name such as earth-search"
            )
        for item in fields(self) if has_fine_image else ():
            if getattr(self, item.name) != item.default:
                message = f"{flag_of(item.name)} is for a search with --catalog, so leave it out"
                if item.name == "date":
                    message += "; --msi-date picks one of the dates given"
                raise CmlptrError(message)
