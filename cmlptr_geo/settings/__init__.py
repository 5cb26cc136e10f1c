"""Every setting, defined once for Python keywords, command-line flags and job files."""

from cmlptr_geo.settings.base import Settings
from cmlptr_geo.settings.fusing import FuseSettings
from cmlptr_geo.settings.reading import ReadSettings
from cmlptr_geo.settings.running import BatchSettings, ClusterSettings
from cmlptr_geo.settings.writing import WriteSettings

__all__ = [
    "BatchSettings",
    "ClusterSettings",
    "FuseSettings",
    "ReadSettings",
    "Settings",
    "WriteSettings",
]
