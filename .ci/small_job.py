"""Fuse a cube in HDF5 on worker processes into Zarr, and pass the result through each format."""

import subprocess
import sys
import tempfile
from pathlib import Path

import cmlptr_geo as cg
from tests.scenes import make_scene, rms_error, save, upsampled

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
    print("The small job is right.")
