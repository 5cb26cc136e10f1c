"""The xarray backend: `xr.open_dataarray(path, engine="cmlptr")`.

xarray imports every installed backend before it opens any file. This one stands outside the
package so that those who never ask for it do not wait for cmlptr_geo to be imported.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing


class CmlptrBackend(BackendEntrypoint):
    """Opens all that `cmlptr_geo.open_raster` does, and takes its keywords."""

    description = "Hyperspectral and multispectral products, with wavelengths and masks applied"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: Iterable[str] | None = None,
        decode_coords: object = None,
        **settings: Any,
    ) -> xr.Dataset:
        """The image is the one data variable, `image`.

        rioxarray's users pass `decode_coords` by habit. The CRS is a coordinate in any case.
        """
        from cmlptr_geo.readers import input_files, open_raster

        array = open_raster(filename_or_obj, **settings)
        if files := input_files(array):  # The writers never replace these.
            array = array.assign_attrs(input_files="\n".join(map(str, files)))
        chunks = {str(dim): sizes for dim, sizes in array.chunksizes.items()}
        image = xr.Variable(
            array.dims,
            indexing.LazilyIndexedArray(_Pixels(array.variable)),
            array.attrs,
            {
                "preferred_chunks": chunks,
                "source": str(files[0]) if files else None,
                "grid_mapping": array.rio.grid_mapping,
            },
        )
        dataset = xr.Dataset({"image": image}, array.coords)
        return dataset.drop_vars(drop_variables or [], errors="ignore")


class _Pixels(BackendArray):
    """Reads only the bands and the window that are asked for."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        # With `chunks=` this runs in a Dask task, which must not wait for other tasks.
        return self._variable[key].compute(scheduler="synchronous").values
