"""The `.cmlptr` accessor, which every DataArray has once the package is imported."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from cmlptr_geo import api, writers
from cmlptr_geo.align import ImageLike
from cmlptr_geo.core.factored_array import FactoredArray, factored_form
from cmlptr_geo.core.stamps import FileStamps
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.quality import pictures
from cmlptr_geo.quality.self_check import SelfCheck
from cmlptr_geo.settings import CatalogSettings, FuseSettings, WriteSettings, shows_keywords
from cmlptr_geo.writers.formats import COMPACT, ENVI, GEOTIFF, ZARR, Format

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@xr.register_dataarray_accessor("cmlptr")
class CmlptrAccessor:
    """Fuse a cube, and judge, store or show the result. No method changes the array."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    @shows_keywords(FuseSettings, CatalogSettings)
    def fuse(self, msi: ImageLike | None = None, **settings: Any) -> xr.DataArray:
        """Give this cube the detail of the fine image `msi`; see `cmlptr_geo.fuse`."""
        return api.fuse(self._array, msi, **settings)

    @shows_keywords(FuseSettings, CatalogSettings)
    def uncertainty(self, msi: ImageLike | None = None, **settings: Any) -> xr.DataArray:
        """Predict the error of this cube's fusion with `msi`; see `cmlptr_geo.uncertainty`."""
        return api.uncertainty(self._array, msi, **settings)

    @shows_keywords(FuseSettings, CatalogSettings)
    def self_check(self, msi: ImageLike | None = None, **settings: Any) -> SelfCheck:
        """Score this cube's fusion with `msi`; see `cmlptr_geo.self_check`."""
        return api.self_check(self._array, msi, **settings)

    def persist(self, **options: Any) -> xr.DataArray:
        """Solve a lazy result of `fuse` once, and hold it in memory as its coefficient maps.

        The array that is returned is still lazy, but a band, a window or a pixel of it costs only
        a matrix product, and writing it solves nothing again. It takes 4 bytes a pixel for each of
        a few dozen maps, in this process or on the active client's workers. `options`, such as
        `scheduler`, go to `dask.persist`.

        Raises
        ------
        CmlptrError
            Unless the array is a result of `fuse`, or a selection of its bands or a window of it.
        """
        factored = factored_form(self._array.data) if self._array.chunks else None
        if factored is None:
            raise CmlptrError(
                "only a lazy result of fuse, or a selection of its bands or a window of it, can be"
                " held as coefficient maps; call .cmlptr.persist() before any other step, or use"
                " xarray's .persist()"
            )
        held = replace(factored, tiles=factored.tiles.persist(**options), inputs=FileStamps())
        return self._array.copy(deep=False, data=FactoredArray.of(held))

    @shows_keywords(WriteSettings)
    def to_geotiff(
        self, path: str | Path, *, progressbar: bool = False, scheduler: Any = None, **settings: Any
    ) -> Path:
        """Compute the array tile by tile into a tiled, compressed GeoTIFF with its wavelengths.

        The file is written beside `path` and renamed when whole. Only this process writes, so a
        cluster's workers need no access to the folder.

        Parameters
        ----------
        path
            The file to write, which is returned. An input of the array is never replaced.
        progressbar
            Show the tiles done and the time left, on standard error.
        scheduler
            As in `dask.compute`: "threads", "sync", "processes" or a client. By default, the one
            that Dask is set to use.
        """
        return self._write(GEOTIFF, path, settings, progressbar, scheduler)

    @shows_keywords(WriteSettings, only=ZARR.settings)
    def to_zarr(
        self, path: str | Path, *, progressbar: bool = False, scheduler: Any = None, **settings: Any
    ) -> Path:
        """Compute the array into a Zarr store, which the workers write in parallel.

        They must all see `path`. The parameters are as in `to_geotiff`.
        """
        return self._write(ZARR, path, settings, progressbar, scheduler)

    @shows_keywords(WriteSettings, only=COMPACT.settings)
    def to_vrt(
        self, path: str | Path, *, progressbar: bool = False, scheduler: Any = None, **settings: Any
    ) -> Path:
        """Compute the array into a compact output: a few maps, and a VRT that shows every band.

        The maps lie beside `path`, in files whose names start like its own. The RMS error is about
        0.1% of each band's mean. The parameters are as in `to_geotiff`, but `dtype` and `overviews`
        change nothing.
        """
        return self._write(COMPACT, path, settings, progressbar, scheduler)

    @shows_keywords(WriteSettings, only=ENVI.settings)
    def to_envi(
        self, path: str | Path, *, progressbar: bool = False, scheduler: Any = None, **settings: Any
    ) -> Path:
        """Compute the array into a raw ENVI file and its header.

        It is band-sequential, unless `path` ends in .bil or .bip. The parameters are as in
        `to_geotiff`.
        """
        return self._write(ENVI, path, settings, progressbar, scheduler)

    def plot_rgb(
        self, *, wavelengths: Sequence[float] = pictures.TRUE_COLOUR, ax: Axes | None = None
    ) -> Axes:
        """Draw the good bands nearest to three `wavelengths` (nm) as red, green and blue.

        The default is true colour. Each band is stretched from its 2nd to its 98th percentile, and
        a large image is thinned. Returns the Matplotlib axes: `ax`, or else the current ones.
        """
        return pictures.plot_rgb(self._array, wavelengths=wavelengths, ax=ax)

    def _write(
        self, kind: Format, path: str | Path, keywords: dict[str, Any], show: bool, scheduler: Any
    ) -> Path:
        settings = WriteSettings.from_keywords(keywords)
        write = partial(writers.write, self._array, path, settings, kind=kind, scheduler=scheduler)
        if not show:
            return write()

        from tqdm.auto import tqdm

        with tqdm(desc=Path(path).name, unit="tile") as bar:

            def progress(done: int, total: int) -> None:
                bar.total = total
                bar.update(done - bar.n)

            return write(progress)
