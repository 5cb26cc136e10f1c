"""Fuse a cube in HDF5 on worker processes into Zarr, and pass the result through each format.

Then fuse two products as they are downloaded, within an area from a GeoPackage.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pyogrio.raw
import shapely
import xarray as xr

import cmlptr_geo as cg
from _cmlptr_xarray import CmlptrBackend
from tests.end_to_end import downloads
from tests.scenes import CRS, NORTH, WEST, make_scene, rms_error, save, upsampled

PATIENCE = 240  # seconds; a library that is too old may hang

with tempfile.TemporaryDirectory() as folder:

    def cmlptr(line: str) -> None:
        command = [sys.executable, "-m", "cmlptr_geo", "-q", *line.split()]
        subprocess.run(command, cwd=folder, check=True, timeout=PATIENCE)

    scene = make_scene((96, 96), bands=20, noise=0.002)
    scene.hsi.to_netcdf(Path(folder, "hsi.nc"), engine="h5netcdf")
    save(scene.msi, Path(folder, "msi.tif"))
    cmlptr("fuse hsi.nc msi.tif -o a.zarr --workers 2 --tile 64 --report report.html")
    cg.open_raster(Path(folder, "a.zarr")).cmlptr.to_vrt(Path(folder, "b.vrt"))
    cg.open_raster(Path(folder, "b.vrt")).cmlptr.to_envi(Path(folder, "c.bsq"))
    cmlptr("convert c.bsq d.tif --cog --stac")
    error = rms_error(cg.open_raster(Path(folder, "d.stac.json")), scene.truth)
    if not error < rms_error(upsampled(scene), scene.truth):
        sys.exit(f"the result's error, {error:.4f}, is no less than that of upsampling")

    scene = make_scene((96, 96), bands=224, noise=0.003)
    hsi = "ENMAP01-____L2A-DT0000078321_20240612T104210Z_002_V010402_20240614T081530Z.ZIP"
    msi = "S2B_MSIL2A_20240612T101559_N0510_R065_T33UUU_20240612T131012.SAFE"
    downloads.enmap(Path(folder, hsi), scene.hsi)
    downloads.sentinel2(Path(folder, msi), scene.truth)
    area = shapely.to_wkb([shapely.box(WEST, NORTH - 400, WEST + 500, NORTH)])
    pyogrio.raw.write(f"{folder}/area.gpkg", area, [], [], geometry_type="Polygon", crs=CRS)
    cmlptr(f"fuse {hsi} {msi} --aoi area.gpkg -o e.tif")
    result = xr.open_dataarray(Path(folder, "e.tif"), engine=CmlptrBackend)
    truth = scene.truth[:, :40, :50]
    if not rms_error(result, truth) < rms_error(upsampled(scene)[:, :40, :50], truth):
        sys.exit("the products' result is no better than upsampling")
    print("The small job is right.")
