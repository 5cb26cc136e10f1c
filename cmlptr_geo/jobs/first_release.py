"""Whether an output of version 0.1.0 was made from a job's inputs and settings.

Its fingerprint is a hash of that release's own objects, which no other can make again. So the
output itself is the evidence. It must be newer than every input, and record the same settings.
And since it names no input, a sample of its pixels must fit both images.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from scipy.ndimage import uniform_filter

from cmlptr_geo.align import Pair
from cmlptr_geo.core.patch import Patch
from cmlptr_geo.core.quiet import ignoring
from cmlptr_geo.jobs.fingerprints import chosen_settings, stamp, stored_mark
from cmlptr_geo.jobs.job import Job, Output, outputs_of
from cmlptr_geo.readers import open_raster
from cmlptr_geo.writers.formats import ZARR
from cmlptr_geo.writers.geotiff.options import checked_options

RELEASE = "0.1.0"

_READING = ("wavelengths", "crs", "nodata", "scale", "offset", "mask")
_UNRECORDED = {
    *(f"{side}_{name}" for side in ("hsi", "msi") for name in _READING),
    *("dtype", "co", "overviews", "cog", "envi_header", "stac"),
}
_CHOSEN_TILES = (128, 256, 512)
_WINDOW = 128
# On 29 pairs its results were within 0.2 of each image's level. Their detail explained 0.65 or more
# of the fine image's in the best band, and at most 0.41 of that of a date months away.
_MOST_CHANGE, _LEAST_EXPLAINED = 0.3, 0.5


def made(output: Output, job: Job, inputs: Sequence[Path], pair: Pair) -> bool:
    """The uncertainty and the report are judged by the cube that they were made with."""
    cube = outputs_of(job)[0]
    newest = max((stamp(path)[1] for path in inputs), default=0)
    if newest > min(stamp(own.path)[1] for own in (output, cube)):
        return False
    if not stored_mark(cube).startswith("1:"):
        return False
    with ignoring(Warning):
        result = open_raster(cube.path)
        recorded = json.loads(result.attrs["cmlptr_settings"])
        return _same_fusing(recorded, job) and _same_storage(cube) and _fits(result, pair)


def _same_fusing(recorded: dict[str, Any], job: Job) -> bool:
    """It recorded the tile and the overlap that it used, whether or not they were given."""
    now = json.loads(json.dumps(asdict(job.fusing), default=str))
    if now["tile"] is None and recorded["tile"] in _CHOSEN_TILES:
        now["tile"] = recorded["tile"]
    if now["overlap"] is None:
        now["overlap"] = recorded["overlap"]
    for settings in (now, recorded):  # a table's path may be spelt in several ways
        settings["srf"] = settings["srf"] and Path(settings["srf"]).name
    known = chosen_settings(job).keys() <= {*recorded, *_UNRECORDED}
    return known and all(now[name] == value for name, value in recorded.items())


def _same_storage(cube: Output) -> bool:
    writing = cube.writing
    if cube.format is ZARR:
        layout = json.loads((cube.path / "fused" / ".zarray").read_bytes())
        return bool(np.dtype(layout["dtype"]) == writing.dtype)
    options = checked_options(writing)
    with rasterio.open(cube.path) as file:
        structure = file.tags(ns="IMAGE_STRUCTURE")
        return (
            file.dtypes[0] == writing.dtype
            and structure.get("COMPRESSION", "NONE") == options["COMPRESS"]
            and (bool(file.overviews(1)) or not (writing.overviews or writing.cog))
        )


def _fits(result: xr.DataArray, pair: Pair) -> bool:
    grid, bands = pair.grid, pair.cube_bands
    # Releases may round the overlap's edge differently.
    left, top = ~result.rio.transform() @ (grid.transform.c, grid.transform.f)
    slack = np.abs([top, left, *np.subtract(grid.shape, result.shape[1:])]).max()
    if (
        result.rio.crs != grid.crs
        or slack > 2 * max(pair.ratio)
        or len(result) != len(bands)
        or not np.allclose(result["wavelength"], bands.wavelength, atol=0.5, equal_nan=True)
    ):
        return False
    rows, cols = (_spans(size) for size in grid.shape)
    samples = []
    for patch in pair.patches([(row, col) for row in rows for col in cols], 0):
        fine = patch.fine[0]
        y, x = (np.rint(at + by).astype(int) for at, by in ((fine.rows, top), (fine.cols, left)))
        inside = (y >= 0) & (y < result.shape[1]), (x >= 0) & (x < result.shape[2])
        if patch.coarse.values.size and all(map(np.any, inside)):
            values = np.full((len(result), len(y), len(x)), np.nan, np.float32)
            shared = result.isel(y=y[inside[0]], x=x[inside[1]]).values
            values[:, np.outer(*inside)] = shared.reshape(len(result), -1)
            samples.append((values, patch))
    return _same_levels(samples, result, pair) and _same_detail(samples)


def _spans(size: int) -> list[slice]:
    """Up to three windows, spread along an axis."""
    count = min(3, max(1, size // _WINDOW))
    starts = (max(0, round((i + 0.5) * size / count) - _WINDOW // 2) for i in range(count))
    return [slice(start, min(start + _WINDOW, size)) for start in starts]


def _same_levels(samples: list[tuple[np.ndarray, Patch]], result: xr.DataArray, pair: Pair) -> bool:
    """The recorded gains say what level the result implies for a fine band, unless it is a
    photograph's, which has a tone curve and no wavelength."""
    recorded = json.loads(result.attrs["cmlptr_calibration"])["fine_bands"]
    gains = {band["name"]: band for band in recorded if "gain" in band}
    fine_bands, cube_changes, fine_changes = pair.fine_bands[0], [], []
    for values, patch in samples:
        # Blotches spoil a mean, and a median moves with the pixel size.
        old, new = (
            np.array([np.nanmean(image, (1, 2)), np.nanmedian(image, (1, 2))])
            for image in (values, patch.coarse.values)
        )
        cube_changes += [*_change(old, new).min(axis=0)]
        for i in np.flatnonzero(np.isfinite(fine_bands.wavelength)):
            if band := gains.get(fine_bands.names[i]):
                distance = abs(pair.cube_bands.wavelength - band["centre_nm"])
                nearest = np.where(np.isnan(old[1]), np.inf, distance).argmin()
                implied = band["gain"] * old[1, nearest] + band["offset"]
                fine_changes.append(_change(implied, np.nanmedian(patch.fine[0].values[i])))
    return not any(np.nanmedian(found) > _MOST_CHANGE for found in (cube_changes, fine_changes))


def _change(old: Any, new: Any) -> Any:
    return abs(new - old) / np.maximum(abs(old), abs(new))


def _same_detail(samples: list[tuple[np.ndarray, Patch]]) -> bool:
    """Whether, somewhere, the result's detail explains that of a fine band."""
    shares = []
    for values, patch in samples:
        images = [a[np.isfinite(a).any(axis=(1, 2))] for a in (values, patch.fine[0].values)]
        both = np.concatenate(images).astype(float)
        whole = uniform_filter(np.isfinite(both).all(axis=0) * 1.0, 3, mode="constant") > 0.99
        both = np.nan_to_num(both)
        old, fine = np.split((both - uniform_filter(both, (0, 3, 3)))[:, whole], [len(images[0])])
        if old.size and fine.any():
            misfit = fine.T - old.T @ np.linalg.lstsq(old.T, fine.T, rcond=1e-4)[0]
            shares.append(np.nanmax(1 - (misfit**2).sum(axis=0) / (fine**2).sum(axis=1)))
    return max(shares, default=1) >= _LEAST_EXPLAINED
