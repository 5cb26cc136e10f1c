"""From the cube and the dates to windows of them all, placed on the fine image's grid."""

from cmlptr_geo.align.coverage import mask_warnings
from cmlptr_geo.align.pair import Pair
from cmlptr_geo.align.pairing import align
from cmlptr_geo.readers import ImageLike

__all__ = ["ImageLike", "Pair", "align", "mask_warnings"]
