"""From two DataArrays to windows of both, placed on the fine image's grid."""

from cmlptr_geo.align.pair import Pair
from cmlptr_geo.align.pairing import align
from cmlptr_geo.align.source import Image

__all__ = ["Image", "Pair", "align"]
