"""The public functions that take a pair."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Any

import xarray as xr

from cmlptr_geo.align import ImageLike
from cmlptr_geo.catalog import CHOICE_TAG, find
from cmlptr_geo.fusion import Plan, plan, prepare
from cmlptr_geo.quality.self_check import SelfCheck, check_fusion
from cmlptr_geo.readers import open_cube
from cmlptr_geo.settings import CatalogSettings, FuseSettings, ReadSettings, shows_keywords


@shows_keywords(FuseSettings, CatalogSettings)
def fuse(hsi: ImageLike, msi: ImageLike | None = None, **settings: Any) -> xr.DataArray:
    """Give a hyperspectral cube the detail of a finer image of the same place.

    A bounded sample is read at once, to calibrate. The rest is computed tile by tile when it is
    asked for, on the active Dask client if there is one. The inputs are not changed.
    What the keywords leave open is estimated from the pair.

    Parameters
    ----------
    hsi
        The coarse cube: a path, or any DataArray with a CRS and wavelengths.
    msi
        The fine image: a path, a DataArray, a Dataset with a variable for each band, or a list of
        paths or DataArrays of any resolutions. Its CRS and grid need not match the cube's.
        Several dates come as a list, or along a time axis. Leave it out to search a `catalog`.

    Returns
    -------
    xarray.DataArray
        Lazy float32 (band, y, x) values in the cube's units, with all of its bands, on the fine
        image's grid cut to the overlap. Bad bands, and pixels that either image lacks, are NaN.

    Raises
    ------
    CmlptrError
        If the two cannot be fused. The message names the cause and the remedy.
    """
    planned, attrs = _plan(hsi, msi, settings)
    return prepare(planned).cube().assign_attrs(attrs)


@shows_keywords(FuseSettings, CatalogSettings)
def uncertainty(hsi: ImageLike, msi: ImageLike | None = None, **settings: Any) -> xr.DataArray:
    """Predict the error of `fuse(hsi, msi, **settings)`, pixel by pixel, with no reference.

    Returns
    -------
    xarray.DataArray
        Two lazy bands on the result's grid. Band 1, "rms_error", is the predicted root mean square
        error over bands, in the cube's units. Band 2, "disagreement", is 1 where the two images
        show different things, such as a cloud or a harvested field, and 0 elsewhere.
    """
    planned, attrs = _plan(hsi, msi, settings)
    return prepare(planned).uncertainty().assign_attrs(attrs)


@shows_keywords(FuseSettings, CatalogSettings)
def self_check(hsi: ImageLike, msi: ImageLike | None = None, **settings: Any) -> SelfCheck:
    """Score the fusion of a pair without a ground truth, on a sample of bounded size.

    The result is degraded to each input and compared with it. Then both inputs are degraded by the
    estimated blur, calibrated afresh and fused, and that result is compared with the original
    cube, beside cubic upsampling.

    Parameters
    ----------
    hsi, msi
        As for `fuse`.

    Returns
    -------
    SelfCheck
        The figures; print it for a summary.

    Warns
    -----
    CmlptrWarning
        If fusion does not beat upsampling, if the scene is too small to tell, or if the result is
        far from either input.
    """
    fusion = prepare(_plan(hsi, msi, settings)[0])
    return check_fusion(fusion, fusion.sample)


def _plan(
    hsi: ImageLike, msi: ImageLike | None, keywords: dict[str, Any]
) -> tuple[Plan, dict[str, str]]:
    """The plan, and the attributes that say where its fine images were found."""
    own = CatalogSettings.names()
    # A misspelt name goes to the group that can suggest the right one.
    near = [key for key in keywords if get_close_matches(key, own, cutoff=0.8)]
    searching = CatalogSettings.from_keywords({key: keywords.pop(key) for key in near})
    fusing = FuseSettings.from_keywords(keywords)
    searching.check_against(msi is not None)
    if msi is not None:
        return plan(hsi, msi, fusing), {}
    cube = open_cube(hsi)
    choice, dates = find(cube, searching, fusing, ReadSettings())
    return plan(cube, dates, fusing), {CHOICE_TAG: choice.as_tag()}
