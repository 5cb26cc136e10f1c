"""Finds the fine images for a cube in a STAC catalogue, and takes the dates that add most."""

from cmlptr_geo.catalog.choice import CHOICE_TAG, Choice
from cmlptr_geo.catalog.finding import find

__all__ = ["CHOICE_TAG", "Choice", "find"]
