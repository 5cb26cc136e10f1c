"""What `--catalog` names: a provider that is known by name, a URL, or a file."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.storage.signing import PLANETARY_COMPUTER

# The names that catalogues give to Sentinel-2 Level 2A, best first. Earth Search has both: the
# first has reliable offsets, and lacks some years and tiles.
SENTINEL2 = ("sentinel-2-c1-l2a", "sentinel-2-l2a")


@dataclass(frozen=True)
class Provider:
    """`collections` are searched unless the user names one. `planetary` links need signing."""

    url: str
    collections: tuple[str, ...] = ()
    planetary: bool = False

    def __str__(self) -> str:
        return without_credentials(self.url)

    def not_a_catalogue(self) -> CmlptrError:
        return CmlptrError(
            f"{self} does not answer as a STAC API with item search, nor as a static catalogue;"
            " give the URL of the API's landing page, or give a downloaded item as the fine image"
        )


NAMED = {
    "earth-search": Provider("https://earth-search.aws.element84.com/v1", SENTINEL2),
    "planetary-computer": Provider(f"{PLANETARY_COMPUTER}/api/stac/v1", SENTINEL2[1:], True),
}


def provider_of(catalog: str) -> Provider:
    catalog = catalog.strip()
    for name, provider in NAMED.items():
        spelt = re.sub(r"[\W_]", "", catalog.lower()) == name.replace("-", "")
        if spelt or catalog.rstrip("/") == provider.url:
            return provider
    if re.match(r"https?://[^/\s]", catalog, re.IGNORECASE):
        return Provider(catalog)
    path = Path(catalog).expanduser().absolute()
    for file in (path, path / "catalog.json", path / "collection.json"):
        if file.is_file():
            return Provider(str(file))
    raise CmlptrError(
        f"--catalog is {without_credentials(catalog)!r}; give {', '.join(NAMED)}, or the URL of a"
        " STAC API, or the URL or path of a static catalog.json"
    )
