"""Open an output in QGIS and in GDAL's own tools, check what they see, and render it.

    python pipelines/check_gis.py fused.tif --picture fused-in-qgis.png

It needs Debian's `python3-qgis` and `gdal-bin`. Those bring their own GDAL, so they judge the file
independently of the one in rasterio. The exit status is 1 if a check fails.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PICTURE_WIDTH = 900
Check = tuple[str, Any, Any]  # what is checked, what was seen, and what was expected


def look_with_qgis(path: str, picture: str, points: list[list[float]]) -> dict[str, Any]:
    """Runs in the Python that QGIS was built for."""
    from qgis import core
    from qgis.PyQt.QtCore import QSize
    from qgis.PyQt.QtGui import QColor

    layer = core.QgsRasterLayer(path, "output")
    if not layer.isValid():
        sys.exit(f"QGIS cannot open {path}")
    provider, box = layer.dataProvider(), layer.extent()
    bands = range(1, layer.bandCount() + 1)

    colours = {provider.colorInterpretationName(band): band for band in bands}
    marked = [colours.get(colour) for colour in ("Red", "Green", "Blue")]
    shown = layer.renderer().usesBands()  # as QGIS opens it, with the style beside the file

    view = core.QgsMapSettings()
    view.setLayers([layer])
    view.setDestinationCrs(layer.crs())
    view.setExtent(box)
    view.setOutputSize(QSize(PICTURE_WIDTH, round(PICTURE_WIDTH * box.height() / box.width())))
    view.setBackgroundColor(QColor("magenta"))  # shows through where there is no data
    job = core.QgsMapRendererSequentialJob(view)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(picture)

    return {
        "crs": layer.crs().toWkt(core.QgsCoordinateReferenceSystem.WKT_PREFERRED),
        "bounds": [box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()],
        "names": [layer.bandName(band) for band in bands],
        "nodata": [provider.sourceNoDataValue(band) for band in bands],
        "scales": [provider.bandScale(band) for band in bands],
        "colours": marked,
        "shown": shown,
        "spectra": [
            [provider.sample(core.QgsPointXY(*point), band)[0] for band in bands]
            for point in points
        ],
    }


def run(*command: object) -> str:
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "GDAL_PAM_ENABLED": "NO"}
    words = list(map(str, command))
    done = subprocess.run(words, env=environment, capture_output=True, text=True, check=False)
    if done.returncode or "ERROR" in done.stderr:
        sys.exit(f"{words[0]} failed: {done.stderr.strip()}")
    return done.stdout


def checks(path: Path, picture: Path, qgis_python: str) -> Iterator[Check]:
    import numpy as np
    import rasterio
    from rasterio.crs import CRS

    size = path.stat().st_size
    with rasterio.open(path) as image:
        height, width = image.shape
        places = [(0, 0), (height // 2, width // 3), (height - 1, width - 1)]
        points = [list(map(float, image.xy(*place))) for place in places]
        stored: Any = np.ma.array(list(image.sample(points, masked=True)), float)
        nodata = [image.nodata] * image.count

        info = json.loads(run("gdalinfo", "-json", path))
        bands = info["bands"]
        yield "GDAL: CRS", CRS.from_wkt(info["coordinateSystem"]["wkt"]) == image.crs, True
        yield "GDAL: position", info["geoTransform"], image.transform.to_gdal()
        yield "GDAL: nodata", [float(band["noDataValue"]) for band in bands], nodata
        yield "GDAL: scale", [band.get("scale", 1) for band in bands], image.scales
        yield "GDAL: band names", [band["description"] for band in bands], image.descriptions
        printed = [run("gdallocationinfo", "-valonly", "-geoloc", path, *at) for at in points]
        values = [list(map(float, text.split())) for text in printed]
        yield "GDAL: values at map points", values, stored.filled(image.nodata)

        request = json.dumps([str(path), str(picture), points])
        seen = json.loads(run(qgis_python, __file__, "--inside-qgis", request).splitlines()[-1])
        yield "QGIS: CRS", CRS.from_wkt(seen["crs"]) == image.crs, True
        yield "QGIS: position", seen["bounds"], image.bounds
        yield "QGIS: nodata", seen["nodata"], nodata
        yield "QGIS: scale", seen["scales"], image.scales
        named = [
            name in shown for name, shown in zip(image.descriptions, seen["names"], strict=True)
        ]
        yield "QGIS: band names", all(named), True
        yield "QGIS: values at map points", seen["spectra"], stored.filled(np.nan) * image.scales
        colours = [colour.name for colour in image.colorinterp]
        if "red" in colours:
            wanted = [colours.index(colour) + 1 for colour in ("red", "green", "blue")]
            yield "QGIS: bands marked red, green and blue", seen["colours"], wanted
            yield "QGIS: opens in true colour", seen["shown"], wanted
        yield "QGIS: the file is as it was", path.stat().st_size, size


def agree(seen: Any, expected: Any) -> bool:
    import numpy as np

    if np.asarray(expected).dtype.kind != "f":
        return np.array_equal(seen, expected)
    # QGIS scales in single precision. Map coordinates are large, so they need the absolute bound.
    bound = np.minimum(1e-6 * np.abs(np.nan_to_num(expected)), 1e-2)
    return bool(np.allclose(seen, expected, rtol=0, atol=bound, equal_nan=True))


def main() -> int:
    if sys.argv[1:2] == ["--inside-qgis"]:
        from qgis.core import QgsApplication

        application = QgsApplication([], False)
        application.initQgis()
        print(json.dumps(look_with_qgis(*json.loads(sys.argv[2]))))
        application.exitQgis()
        return 0

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "output", type=Path, help="a north-up GeoTIFF, VRT or ENVI file written by cmlptr"
    )
    parser.add_argument("--picture", type=Path, default=Path("qgis.png"), help="QGIS's rendering")
    parser.add_argument("--qgis-python", default="/usr/bin/python3")
    arguments = parser.parse_args()
    failed = False
    for name, seen, expected in checks(arguments.output, arguments.picture, arguments.qgis_python):
        good = agree(seen, expected)
        failed |= not good
        print(
            f"ok      {name}" if good else f"FAILED  {name}: {seen!s:.200}, not {expected!s:.200}"
        )
    print(f"QGIS's rendering is in {arguments.picture}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
