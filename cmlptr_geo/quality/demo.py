"""The demo: degrade a real AVIRIS scene, fuse it again, and compare with the original."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.enums import Resampling

from cmlptr_geo.core.arrays.labelled import bands_of, label
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.fusion import plan, prepare
from cmlptr_geo.quality.figures import comparison_figure
from cmlptr_geo.quality.metrics import Scores, score
from cmlptr_geo.quality.pictures import nearest_bands
from cmlptr_geo.quality.simulation import coarse_image, fine_image, gaussian_bands, with_noise
from cmlptr_geo.readers import open_raster
from cmlptr_geo.settings import FuseSettings, WriteSettings
from cmlptr_geo.writers import Progress, check_target, replacing, write

CREDIT = (
    "AVIRIS Indian Pines, 1992: Baumgardner, Biehl and Landgrebe, doi:10.4231/R7RX991C, CC BY 3.0"
)
FILES = {
    "reference.tif": "the original cube, 200 bands at 20 m",
    "hsi.tif": "the coarse cube, 200 bands at 80 m, with noise",
    "msi.tif": "the fine image, 10 bands like Sentinel-2's at 20 m, with noise",
    "fused.tif": "the result, 200 bands at 20 m",
    "before-after.png": "the coarse cube, the result and the original",
}

_RATIO, _SIDE, _TILE = 4, 144, 48
_CUBE_SNR, _FINE_SNR = 35, 40
# The data carry no map position. This one is near the site, west of West Lafayette, Indiana.
_CRS, _TRANSFORM = "EPSG:32616", Affine(20, 0, 499_000, 0, -20, 4_482_000)
_AVIRIS_FWHM = 10
_FINE_CENTRES = (490, 560, 665, 705, 740, 783, 842, 865, 1610, 2190)
_FINE_WIDTHS = (65, 35, 30, 15, 15, 20, 115, 20, 90, 180)
_SHOWN = (1050, 1720, 620)


def run_demo(folder: Path, overwrite: bool, progress: Progress) -> dict[str, Scores]:
    """Write `FILES` into the folder, and score the result beside cubic upsampling."""
    truth = indian_pines()
    folder.mkdir(parents=True, exist_ok=True)
    writing = WriteSettings(overwrite=overwrite or _holds_demo(folder))
    for name in FILES:
        check_target(folder / name, writing)

    def stored(image: xr.DataArray, name: str, progress: Progress | None = None) -> xr.DataArray:
        credited = image.assign_attrs(cmlptr_credit=CREDIT)
        return open_raster(write(credited, folder / name, writing, progress))

    fine_bands = gaussian_bands(list(zip(_FINE_CENTRES, _FINE_WIDTHS, strict=True)))
    stored(truth, "reference.tif")
    hsi = stored(with_noise(coarse_image(truth, _RATIO, 1), _CUBE_SNR, (0, 0)), "hsi.tif")
    msi = stored(with_noise(fine_image(truth, fine_bands), _FINE_SNR, (0, 1)), "msi.tif")
    fusion = prepare(plan(hsi, msi, FuseSettings(tile=_TILE)))
    fused = stored(fusion.cube(), "fused.tif", progress).values
    cubic = hsi.rio.reproject_match(msi, resampling=Resampling.cubic).values
    scores = {
        "cubic upsampling": score(truth.values, cubic, _RATIO),
        "fused": score(truth.values, fused, _RATIO),
    }

    shown = nearest_bands(bands_of(truth), _SHOWN)
    before, after = (row.psnr for row in scores.values())
    panels = [
        ("Before", f"200 bands at 80 m; {before:.1f} dB PSNR if upsampled", hsi.values[shown]),
        ("After", f"Fused with 10 bands at 20 m; {after:.1f} dB PSNR", fused[shown]),
        ("Original", "200 bands at 20 m, held back", truth.values[shown]),
    ]
    colours = "Red, green, blue: {}, {}, {} nm".format(*_SHOWN)
    with replacing(folder / "before-after.png") as temporary:
        figure = comparison_figure(panels, f"{colours}.   {CREDIT}.")
        figure.savefig(temporary, pil_kwargs={"optimize": True})
    return scores


def indian_pines() -> xr.DataArray:
    """The scene that tensorly ships, in sensor counts, at a nominal map position."""
    try:
        from tensorly.datasets import load_indian_pines
    except ImportError:
        raise CmlptrError(
            "the demo's scene comes with tensorly, which is missing; "
            "run `pip install tensorly`, or install the extra cmlptr-geo[demo]"
        ) from None
    scene = load_indian_pines()
    cube = np.moveaxis(np.asarray(scene.tensor, np.float32), 2, 0)[:, :_SIDE, :_SIDE]
    bands = gaussian_bands([(centre, _AVIRIS_FWHM) for centre in scene.ticks[1]])
    return label(np.ascontiguousarray(cube), bands, _TRANSFORM, _CRS)


def _holds_demo(folder: Path) -> bool:
    """Whether the GeoTIFFs there are an earlier demo's, and not a user's own of the same names."""
    found = [folder / name for name in FILES if name.endswith(".tif") and (folder / name).exists()]
    try:
        return bool(found) and all(
            open_raster(path).attrs.get("cmlptr_credit") == CREDIT for path in found
        )
    except CmlptrError:
        return False
