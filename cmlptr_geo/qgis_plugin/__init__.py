"""The QGIS Processing plugin. `cmlptr qgis install` copies this folder into a QGIS profile.

QGIS has its own Python, as old as 3.8, and its own NumPy. So the plugin imports nothing of
cmlptr_geo, and starts the `cmlptr` command instead. Its folder gets another name, so its imports
are relative.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """QGIS calls this to load the plugin."""
    from .provider import CmlptrPlugin

    return CmlptrPlugin()
