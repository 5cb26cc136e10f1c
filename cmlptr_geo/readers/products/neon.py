"""NEON's airborne reflectance in HDF5: flight lines and mosaic tiles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rasterio.crs import CRS

from cmlptr_geo.readers.drivers.envi_header import map_transform
from cmlptr_geo.readers.drivers.hdf5 import member, optional_values, source_of, text_of
from cmlptr_geo.readers.product import Image, Product, listed_bands
from cmlptr_geo.readers.storage.files import File
from cmlptr_geo.readers.storage.text import number
from cmlptr_geo.settings import ReadSettings


def recognises(root: Any) -> bool:
    return _site(root) is not None


def open_scene(file: File, root: Any, settings: ReadSettings) -> Product:
    group = root[f"{_site(root)}/Reflectance"]
    source = source_of(file, group, "Reflectance_Data", "yxb")
    spectral = member(file, group, "Metadata/Spectral_Data")
    listed = (optional_values(file, spectral, key) for key in ("Wavelength", "FWHM"))
    bands = listed_bands(file, source.shape[0], settings, *listed)
    for key in ("Band_Window_1_Nanometers", "Band_Window_2_Nanometers"):  # water vapour
        window = optional_values(file, group.attrs, key)
        if window is not None:
            inside = (bands.wavelength >= window.min()) & (bands.wavelength <= window.max())
            bands = replace(bands, good=bands.good & ~inside)
    system = member(file, group, "Metadata/Coordinate_System")
    attrs = group["Reflectance_Data"].attrs
    factor = number(text_of(file, attrs, "Scale_Factor"), file, "Scale_Factor")
    image = Image(
        source,
        map_transform(text_of(file, system, "Map_Info"), file),
        CRS.from_epsg(int(number(text_of(file, system, "EPSG Code"), file, "EPSG Code"))),
        bands,
        1 / (factor or 1),
        nodata=number(text_of(file, attrs, "Data_Ignore_Value"), file, "Data_Ignore_Value"),
    )
    return Product("NEON reflectance", (image,))


def _site(root: Any) -> str | None:
    return next((name for name in root if f"{name}/Reflectance/Reflectance_Data" in root), None)
