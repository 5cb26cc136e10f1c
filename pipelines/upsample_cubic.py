"""The yardstick for speed: enlarge a cube with rasterio's cubic kernel, on two threads.

    python pipelines/upsample_cubic.py HSI.tif MSI.tif OUT.tif [NAME=VALUE ...]

The two images must cover the same ground, and the output keeps the cube's type and scale.
"""

import argparse
import threading
from concurrent.futures import ThreadPoolExecutor

import rasterio
from rasterio.enums import Resampling
from rasterio.windows import Window, subdivide

THREADS, BLOCK, TILE = 2, 256, 512


def upsample(hsi: str, msi: str, output: str, options: dict[str, str]) -> None:
    with rasterio.open(hsi) as cube, rasterio.open(msi) as fine:
        grid = {"width": fine.width, "height": fine.height, "transform": fine.transform}
        profile, scales = cube.meta | grid | {"driver": "GTiff"}, cube.scales
        across, down = cube.width / fine.width, cube.height / fine.height
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band"}
    layout |= {"bigtiff": "IF_SAFER", "num_threads": THREADS}
    writing = threading.Lock()

    def enlarge(tile: Window) -> None:
        box = (tile.col_off * across, tile.row_off * down, tile.width * across, tile.height * down)
        # GDAL's kernel is a little faster with no nodata to look out for.
        with rasterio.open(f"vrt://{hsi}?a_nodata=none") as cube:
            shape = (cube.count, tile.height, tile.width)
            values = cube.read(window=Window(*box), out_shape=shape, resampling=Resampling.cubic)
        with writing:
            target.write(values, window=tile)

    with (
        rasterio.open(output, "w", **profile, **layout, **options) as target,
        ThreadPoolExecutor(THREADS) as pool,
    ):
        target.scales = scales
        list(pool.map(enlarge, subdivide(Window(0, 0, target.width, target.height), TILE, TILE)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("hsi", "msi", "output"):
        parser.add_argument(name)
    parser.add_argument("options", nargs="*", metavar="NAME=VALUE")
    args = parser.parse_args()
    upsample(args.hsi, args.msi, args.output, dict(item.split("=") for item in args.options))
