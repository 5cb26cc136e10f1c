"""The `.cmlptr` accessor, which every DataArray has once the package is imported."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from cmlptr_geo import api, writers
from cmlptr_geo.align import ImageLike
from cmlptr_geo.quality import pictures
from cmlptr_geo.quality.self_check import SelfCheck
from cmlptr_geo.settings import WriteSettings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@xr.register_dataarray_accessor("cmlptr")
class CmlptrAccessor:
    """Fuse a cube, and judge, store or show the result. No method changes the array."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def fuse(self, msi: ImageLike | None = None, **settings: Any) -> xr.DataArray:
        """Give this cube the detail of the fine image `msi`; see `cmlptr_geo.fuse`."""
        return api.fuse(self._array, msi, **settings)

    def uncertainty(self, msi: ImageLike | None = None, **settings: Any) -> xr.DataArray:
        """Predict the error of this cube's fusion with `msi`; see `cmlptr_geo.uncertainty`."""
        return api.uncertainty(self._array, msi, **settings)

    def self_check(self, msi: ImageLike | None = None, **settings: Any) -> SelfCheck:
        """Score this cube's fusion with `msi`; see `cmlptr_geo.self_check`."""
        return api.self_check(self._array, msi, **settings)

    def to_geotiff(self, path: str | Path, *, progressbar: bool = False, **settings: Any) -> Path:
        """Compute the array tile by tile into a tiled, compressed GeoTIFF with its wavelengths.

        The file is written beside `path` and renamed when whole. Only this process writes, so a
        cluster's workers need no access to the folder.

        Parameters
        ----------
        path
            The file to write, which is returned. An input of the array is never replaced.
        progressbar
            Show the tiles done and the time left, on standard error.
        **settings
            As in ``cmlptr fuse``: `bands` (such as "400-1000nm"), `dtype` ("float32" or "int16"),
            `co` (a dict of creation options), `overviews`, `cog`, `envi_header`, `stac`,
            `overwrite` and `resume`.
        """
        return self._write(writers.write_geotiff, path, settings, progressbar)

    def to_zarr(self, path: str | Path, *, progressbar: bool = False, **settings: Any) -> Path:
        """Compute the array into a Zarr store, which the workers write in parallel.

        They must all see `path`. The settings are `bands`, `dtype`, `overwrite` and `resume`, as
        in `to_geotiff`.
        """
        return self._write(writers.write_zarr, path, settings, progressbar)

    def to_vrt(self, path: str | Path, *, progressbar: bool = False, **settings: Any) -> Path:
        """Compute the array into a compact output: a few maps, and a VRT that shows every band.

        The maps lie beside `path`, in files whose names start like its own. The RMS error is about
        0.1% of each band's mean. The settings are `bands`, `co`, `stac`,
        `overwrite` and `resume`, as in `to_geotiff`.
        """
        return self._write(writers.write_compact, path, settings, progressbar)

    def to_envi(self, path: str | Path, *, progressbar: bool = False, **settings: Any) -> Path:
        """Compute the array into a raw ENVI file and its header.

        It is band-sequential, unless `path` ends in .bil or .bip. The settings are `bands`,
        `dtype`, `stac`, `overwrite` and `resume`, as in `to_geotiff`.
        """
        return self._write(writers.write_envi, path, settings, progressbar)

    def plot_rgb(
        self, *, wavelengths: Sequence[float] = pictures.TRUE_COLOUR, ax: Axes | None = None
    ) -> Axes:
        """Draw the good bands nearest to three `wavelengths` (nm) as red, green and blue.

        The default is true colour. Each band is stretched from its 2nd to its 98th percentile, and
        a large image is thinned. Returns the Matplotlib axes: `ax`, or else the current ones.
        """
        return pictures.plot_rgb(self._array, wavelengths=wavelengths, ax=ax)

    def _write(
        self, write: Callable[..., Path], path: str | Path, keywords: dict[str, Any], show: bool
    ) -> Path:
        settings = WriteSettings.from_keywords(keywords)
        if not show:
            return write(self._array, path, settings)

        from tqdm.auto import tqdm

        with tqdm(desc=Path(path).name, unit="tile") as bar:

            def progress(done: int, total: int) -> None:
                bar.total = total
                bar.update(done - bar.n)

            return write(self._array, path, settings, progress)
