"""netCDF files and Zarr stores that follow the CF conventions, our own Zarr output among them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.readers.arrays import (
    as_image,
    decoding_of,
    part_of,
    spatial_dims,
    spatial_variables,
    spectral_variables,
    variable_bands,
)
from cmlptr_geo.readers.files import File
from cmlptr_geo.readers.limits import MAX_SIDE, check_shape
from cmlptr_geo.readers.masks import coded_layer
from cmlptr_geo.readers.product import Image, Mask, Product, swath_error


@dataclass(frozen=True)
class VariableSource:
    """`dims` are the variable's own names for (band, y, x), without band if it has just one."""

    file: File
    shape: tuple[int, int, int]
    engine: str
    variable: str
    dims: tuple[str, ...]

    def read(self, rows: slice, cols: slice) -> np.ndarray:
        with _open(self.file, self.engine, decode_cf=False) as dataset:
            stored = dataset.variables[self.variable]
            window = dict(zip(self.dims[-2:], (rows, cols), strict=True))
            values = stored.isel(window).load().transpose(..., *self.dims).values
        if stored.attrs.get("_Unsigned") == "true":
            values = values.astype(f"u{values.itemsize}")
        return np.array(values).reshape(-1, *values.shape[-2:])


def open_cf(file: File, engine: str) -> Product:
    """`engine` is xarray's name for the format."""
    with _open(file, engine, mask_and_scale=False, decode_coords="all") as dataset:
        if max(dataset.sizes.values(), default=0) > MAX_SIDE:
            raise CmlptrError(f"{file} has a dimension over {MAX_SIDE} long; give a smaller file")
        variables = spatial_variables(dataset)
        if not variables:
            raise swath_error(file, "without y and x dimensions", "a gridded level")
        names = ", ".join(str(variable.name) for variable in variables)
        if file.part:
            variables = [v for v in variables if v.name == file.part or coded_layer(str(v.name))]
        images = [as_image(variable.assign_attrs(source=str(file))) for variable in variables]
        spectral = [image for image in images if image.name == file.part]
        spectral = spectral or spectral_variables(images)
        if not spectral or (len(spectral) > 1 and spectral[0].sizes["band"] > 1):
            raise CmlptrError(f"{file} holds {names}; choose one, as in {file.name}#NAME")
        for image in spectral:
            check_shape(file, image.shape)

        images_found = [
            _image(file, engine, dataset, image, bands)
            for image, bands in zip(spectral, variable_bands(spectral), strict=True)
        ]
        masks = [
            Mask(layer[0], *_placed(file, engine, dataset, image), layer[1])
            for image in images
            if (layer := coded_layer(str(image.name)))
        ]
        attrs = {**dataset.attrs, **spectral[0].attrs}
    tags = {key: str(value) for key, value in attrs.items() if key.startswith("cmlptr_")}
    kind = "Zarr" if engine == "zarr" else "netCDF"
    return Product(kind, tuple(images_found), tuple(masks), tags=tags)


def _image(
    file: File, engine: str, dataset: xr.Dataset, image: xr.DataArray, bands: Bands
) -> Image:
    decoding = decoding_of(image)
    fills = decoding.fills or ((np.nan,) if "_FillValue" in image.attrs else ())
    if image.attrs.get("_Unsigned") == "true":
        fills = tuple(fill % 2 ** (8 * image.dtype.itemsize) for fill in fills)
    scale, offset = np.array(decoding.scales), np.array(decoding.offsets)
    placed = _placed(file, engine, dataset, image)
    return Image(*placed, bands, scale, offset, fills[0] if fills else None, fills[1:])


def _placed(
    file: File, engine: str, dataset: xr.Dataset, image: xr.DataArray
) -> tuple[VariableSource, Affine, CRS | None]:
    variable = dataset[image.name]
    y, x = spatial_dims(variable) or ("y", "x")
    band = [str(dim) for dim in variable.dims if dim not in (y, x) and variable.sizes[dim] > 1]
    count, height, width = image.shape
    source = VariableSource(file, (count, height, width), engine, str(image.name), (*band, y, x))
    part = part_of(image)
    in_degrees = x.lower().startswith("lon")
    return source, part.transform, part.crs or (CRS.from_epsg(4326) if in_degrees else None)


def _open(file: File, engine: str, **options: object) -> xr.Dataset:
    if engine == "zarr":
        options["consolidated"] = False
    elif engine == "h5netcdf":
        options["phony_dims"] = "sort"
    return xr.open_dataset(
        file.on_disk() if file.is_local else file.path,
        engine=engine,
        cache=False,
        decode_times=False,
        decode_timedelta=False,
        **options,  # type: ignore[arg-type]
    )
