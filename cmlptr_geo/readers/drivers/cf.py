"""netCDF files and Zarr stores that follow the CF conventions, our own Zarr output among them."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo.core import account
from cmlptr_geo.core.arrays.decoding import Decoding
from cmlptr_geo.core.arrays.labelled import bands_of
from cmlptr_geo.core.arrays.times import time_dim, time_in_tags, time_of
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.readers.arrays import (
    as_image,
    part_of,
    spatial_dims,
    spatial_variables,
    spectral_variables,
    variable_bands,
)
from cmlptr_geo.readers.drivers.groups import Tree, open_tree
from cmlptr_geo.readers.drivers.variables import VariableSource, large_chunks
from cmlptr_geo.readers.masks.codes import coded_layer
from cmlptr_geo.readers.product import Image, Mask, Product, option, swath_error
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.limits import MAX_DATES, MAX_SIDE, check_shape
from cmlptr_geo.settings import ReadSettings


@dataclass(frozen=True)
class MapVariable:
    """A variable that is a map or a cube. `image` is its first date as (band, y, x).

    Both arrays have the variable's labels, and zeros in place of its pixels.
    """

    path: str
    stored: xr.DataArray
    image: xr.DataArray
    attrs: Mapping[Any, Any]

    @property
    def name(self) -> str:
        return str(self.stored.name)

    @property
    def group(self) -> str:
        return posixpath.dirname(self.path)


def engine_of(file: File) -> str | None:
    """xarray's name for the file's format, if it is netCDF, HDF5 or Zarr."""
    if file.is_store:
        return "zarr"
    start = file.head(4) if file.is_local and not file.is_folder else b""
    return {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}.get(start)


def open_cf(file: File, engine: str, settings: ReadSettings) -> list[Product]:
    """One product for each date."""
    with open_tree(file, engine, _named_groups(file)) as tree:
        layers = layers_of(file, tree)
        if not layers:
            raise swath_error(file, "without y and x dimensions", "a gridded level")
        if not file.part:
            _refuse_swath(file, tree, layers)
        masks = [layer for layer in layers if coded_layer(layer.name, settings)]
        others = [layer for layer in layers if file.part or layer.path not in _paths(masks)]
        spectral = _chosen(file, others or layers)
        masks = [layer for layer in masks if layer.path not in _paths(spectral)]
        unused = [path for path in _paths(layers) if path not in _paths([*spectral, *masks])]
        reason = "not chosen" if file.part else "not among its bands, or a coarser copy of one"
        remedy = f"choose one as in {file.name}#NAME"
        account.left_out("layer", unused, reason, remedy=remedy, image=str(file))
        product = product_of(file, engine, spectral, masks, settings)
        times = _times(file, spectral[0], settings)
    return [_at_step(product, step, time) for step, time in enumerate(times)]


def open_layer(file: File, engine: str, name: str) -> tuple[VariableSource, Affine, CRS | None]:
    with open_tree(file, engine) as tree:
        return _placed(file, engine, _named(file, layers_of(file, tree), name)[0])


def layers_of(file: File, tree: Tree) -> list[MapVariable]:
    layers = []
    for group, dataset in tree.items():
        if max(dataset.sizes.values(), default=0) > MAX_SIDE:
            raise CmlptrError(f"{file} has a dimension over {MAX_SIDE} long; give a smaller file")
        for variable in spatial_variables(dataset):
            # Only labels are needed, and xarray would load the pixels to add a band axis.
            stored = variable.copy(
                False, np.broadcast_to(np.zeros((), variable.dtype), variable.shape)
            )
            first = stored.isel({dim: 0}) if (dim := time_dim(stored)) else stored
            if first.squeeze().ndim <= 3 and stored.dtype.kind in "biuf":
                image = as_image(first.assign_attrs(source=str(file)))
                path = posixpath.join(group, str(stored.name))
                layers.append(MapVariable(path, stored, image, {**dataset.attrs, **stored.attrs}))
            elif group in ("", file.part) and len(tree) == 1:
                as_image(first.assign_attrs(source=str(file)))  # says which axis is one too many
    return layers


def product_of(
    file: File,
    engine: str,
    spectral: Sequence[MapVariable],
    masks: Sequence[MapVariable],
    settings: ReadSettings,
) -> Product:
    for layer in spectral:
        check_shape(file, layer.image.shape)
    described = variable_bands([layer.image for layer in spectral])
    attrs = spectral[0].attrs
    return Product(
        "Zarr" if engine == "zarr" else "netCDF",
        tuple(_image(file, engine, *pair) for pair in zip(spectral, described, strict=True)),
        tuple(
            Mask(code[0], *_placed(file, engine, layer), code[1])
            for layer in finest_of_each(masks)
            if (code := coded_layer(layer.name, settings))
        ),
        tags={key: str(value) for key, value in attrs.items() if key.startswith("cmlptr_")},
        time=time_in_tags(attrs),
    )


def finest_of_each(layers: Sequence[MapVariable]) -> list[MapVariable]:
    """Stores repeat a variable at coarser resolutions, in other groups."""
    copies: dict[tuple[str, int], list[MapVariable]] = {}
    for layer in layers:
        copies.setdefault((layer.name, layer.image.sizes["band"]), []).append(layer)
    coarser = set()
    for own in (own for own in copies.values() if len(own) > 1):
        areas = {layer.path: abs(part_of(layer.image).transform.determinant) for layer in own}
        coarser |= {path for path, area in areas.items() if area > 1.01 * min(areas.values())}
    return [layer for layer in layers if layer.path not in coarser]


def _refuse_swath(file: File, tree: Tree, layers: Sequence[MapVariable]) -> None:
    """The only maps beside a swath, such as AVIRIS's L1B, are tables that say where it lies."""
    if any(layer.image.sizes["band"] > 1 for layer in layers):
        return
    largest = max(layer.stored.size for layer in layers)
    variables = (variable for dataset in tree.values() for variable in dataset.data_vars.values())
    swaths = [v.name for v in variables if v.ndim == 3 and v.size > largest and not spatial_dims(v)]
    if swaths and not _are_bands(layers):
        what = f"a cube in sensor geometry ({swaths[0]})"
        raise swath_error(file, what, "an orthorectified level, such as L2A")


def _named_groups(file: File) -> list[str] | None:
    """A server's store cannot be searched, but the user's path can be followed."""
    if file.is_local or "/" not in (file.part or "").strip("/"):
        return None
    return ["", posixpath.dirname(str(file.part).strip("/"))]


def _paths(layers: Sequence[MapVariable]) -> list[str]:
    return [layer.path for layer in layers]


def _named(file: File, layers: Sequence[MapVariable], name: str) -> list[MapVariable]:
    """A variable by its path or its name, or else the variables under a group."""
    name = name.strip("/")
    found = (
        [layer for layer in layers if layer.path == name]
        or [layer for layer in layers if layer.name == name]
        or [layer for layer in layers if layer.path.startswith(f"{name}/")]
    )
    if not found:
        raise _choose(file, layers, f"has no {name!r}, but")
    return finest_of_each(found)


def _choose(file: File, layers: Sequence[MapVariable], verb: str = "holds") -> CmlptrError:
    names = ", ".join(_paths(layers)[:30]) + (", ..." if len(layers) > 30 else "")
    return CmlptrError(f"{file} {verb} {names}; choose one, as in {file.name}#NAME")


def _chosen(file: File, layers: list[MapVariable]) -> list[MapVariable]:
    """The one cube, or else the maps that are bands, wherever in the file they are."""
    offered = layers = _named(file, layers, file.part) if file.part else finest_of_each(layers)
    if file.part and len(layers) == 1:
        return layers
    kept = {id(image) for image in spectral_variables([layer.image for layer in layers])}
    layers = [layer for layer in layers if id(layer.image) in kept]
    groups = {x.group: [y for y in layers if y.group == x.group] for x in layers}
    if any(layer.image.sizes["band"] > 1 for layer in layers):
        spectra = [x for x in layers if np.isfinite(bands_of(x.image).wavelength).any()] or layers
        found = [x for x in spectra if re.search(r"(?i)refl|rfl|rho", x.name)] or spectra
        if len(found) == 1:
            return found
    elif len(groups) == 1:
        return layers
    else:
        found = [layer for own in groups.values() if _are_bands(own) for layer in own]
        if found and len({layer.name for layer in found}) == len(found):
            return found
    raise _choose(file, offered)


def _are_bands(layers: Sequence[MapVariable]) -> bool:
    described = variable_bands([layer.image for layer in layers])
    return any(np.isfinite(bands.wavelength).any() for bands in described)


def _times(file: File, layer: MapVariable, settings: ReadSettings) -> list[datetime | None]:
    dim = time_dim(layer.stored)
    if dim is None:
        return [time_of(layer.stored)]
    count = layer.stored.sizes[dim]
    if count > MAX_DATES:
        raise CmlptrError(f"{file} has {count} dates along {dim!r}; cut it to {MAX_DATES} or fewer")
    labels = layer.stored[dim]
    steps = xr.DataArray(np.arange(count), {"time": ("time", labels.values, labels.attrs)})
    times = [time_of(step) for step in steps]
    if count > 1 and file.part == layer.name and layer.image.sizes["band"] == 1:
        raise CmlptrError(
            f"{file}#{file.part} is one band on {count} dates; drop #{file.part} to use every band,"
            f" or choose some with {option('bands')}"
        )
    if count > 1 and settings.date is None:
        first, last = times[0], times[-1]
        span = f", from {first:%Y-%m-%d} to {last:%Y-%m-%d}" if first and last else ""
        account.warn(
            f"{file} holds {count} dates along {dim!r}{span}; each is used as a date, or choose one"
            f" with {option('date')}"
        )
    return times


def _at_step(product: Product, step: int, time: datetime | None) -> Product:
    def moved(part: Any) -> Any:
        return replace(part, source=replace(part.source, step=step))

    images, masks = tuple(map(moved, product.images)), tuple(map(moved, product.masks))
    return replace(product, images=images, masks=masks, time=time or product.time)


def _image(file: File, engine: str, layer: MapVariable, bands: Bands) -> Image:
    decoding = Decoding.of(layer.image, str(file))
    fills = decoding.fills or ((np.nan,) if "_FillValue" in layer.image.attrs else ())
    if layer.image.attrs.get("_Unsigned") == "true":
        fills = tuple(fill % 2 ** (8 * layer.image.dtype.itemsize) for fill in fills)
    scale, offset = np.array(decoding.scales), np.array(decoding.offsets)
    placed = _placed(file, engine, layer)
    return Image(*placed, bands, scale, offset, fills[0] if fills else None, fills[1:])


def _placed(
    file: File, engine: str, layer: MapVariable
) -> tuple[VariableSource, Affine, CRS | None]:
    stored, dates = layer.stored, time_dim(layer.stored)
    y, x = spatial_dims(stored) or ("y", "x")
    roles = {dates: "t", y: "y", x: "x"}
    axes = "".join(roles.get(dim, "b" if size > 1 else "-") for dim, size in stored.sizes.items())
    unsigned = stored.attrs.get("_Unsigned") == "true"
    dtype = np.dtype(f"u{stored.dtype.itemsize}") if unsigned else stored.dtype.newbyteorder("=")
    count, height, width = layer.image.shape
    source = VariableSource(file, (count, height, width), engine, layer.path, axes, dtype)
    if chunks := large_chunks(file, stored, axes):
        source = replace(source, large_chunks=chunks, version=file.key())
    part = part_of(layer.image)
    crs = part.crs or _crs_in(layer.attrs)
    return source, part.transform, crs or (CRS.from_epsg(4326) if x.lower()[:3] == "lon" else None)


def _crs_in(attrs: Mapping[Any, Any]) -> CRS | None:
    """The coordinate system in the attributes of STAC's projection extension."""
    given = next(filter(None, map(attrs.get, ("proj:epsg", "proj:code", "proj:wkt2"))), None)
    return (
        CRS.from_user_input(f"EPSG:{given}" if str(given).isdigit() else given) if given else None
    )
