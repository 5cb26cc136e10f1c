"""Every setting, defined once for Python keywords, command-line flags, job files and QGIS."""

from cmlptr_geo.errors import KEYWORD_OF_FLAG
from cmlptr_geo.settings.base import Settings
from cmlptr_geo.settings.fusing import FuseSettings
from cmlptr_geo.settings.keywords import keywords_of_flags, keywords_of_input_flags, shows_keywords
from cmlptr_geo.settings.reading import ReadSettings
from cmlptr_geo.settings.running import BatchSettings, ClusterSettings
from cmlptr_geo.settings.searching import CatalogSettings
from cmlptr_geo.settings.writing import WriteSettings

__all__ = [
    "BatchSettings",
    "CatalogSettings",
    "ClusterSettings",
    "FuseSettings",
    "ReadSettings",
    "Settings",
    "WriteSettings",
    "shows_keywords",
]

for _group in (ReadSettings, CatalogSettings, FuseSettings, WriteSettings):
    KEYWORD_OF_FLAG.update(keywords_of_flags(_group))
KEYWORD_OF_FLAG.update(keywords_of_input_flags(ReadSettings))
