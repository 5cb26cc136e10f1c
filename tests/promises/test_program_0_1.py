"""A program that uses every name, argument and flag of version 0.1.0's reference still works."""

import json
import shlex
from importlib.metadata import entry_points
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import cmlptr_geo as cg
from cmlptr_geo.cli import cmlptr
from tests.jobs.commands import invoke, succeed
from tests.scenes import make_scene, rms_error, save, upsampled

SCENE = make_scene((72, 72), bands=12, noise=0.001)
BOUNDS = (380_000, 5_819_400, 380_600, 5_820_000)
READING = "--{0}wavelengths {1} --{0}crs EPSG:32633 --{0}nodata -1 --{0}scale 1 --{0}offset 0"
READING += " --{0}mask none"
CUBE, FINE = (",".join(map(str, image["wavelength"].values)) for image in (SCENE.hsi, SCENE.msi))
WRITING = "--dtype int16 --co COMPRESS=ZSTD --overviews --cog --envi-header --stac --overwrite"
CLUSTER = "--workers 0 --memory-limit 2GB --wait 5"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCENE.save(tmp_path)
    save(SCENE.truth, "truth.tif")
    rows = [f"{centre},{width}" for centre, width in zip(*fine_bands(), strict=True)]
    Path("srf.csv").write_text("\n".join(["wavelength,fwhm", *rows]))


def fine_bands():
    return SCENE.msi["wavelength"].values, SCENE.msi["fwhm"].values


def run(line):
    return succeed(*shlex.split(line)).stdout


def test_python():
    matplotlib.use("agg")
    reading = {"crs": "EPSG:32633", "nodata": -1, "scale": 1, "offset": 0, "mask": "none"}
    hsi = cg.open_raster(path="hsi.tif", wavelengths=SCENE.hsi["wavelength"].values, **reading)
    msi = cg.open_raster(["msi.tif"])
    assert hsi.dims == ("band", "y", "x") and {"wavelength", "fwhm", "good"} <= set(hsi.coords)
    fusing = {"method": "guided", "rank": 5, "gamma": 0.1, "srf": "srf.csv", "psf_fwhm": 1}
    fusing |= {"register": False, "tile": 64, "overlap": 12, "bounds": BOUNDS}

    fused, truth = cg.fuse(hsi=hsi, msi=msi, **fusing), SCENE.truth[:, :60, :60]
    assert rms_error(fused, truth) < rms_error(upsampled(SCENE)[:, :60, :60], truth)
    assert hsi.cmlptr.fuse(msi=msi, method="paper").shape == SCENE.truth.shape
    for errors in (cg.uncertainty(hsi=hsi, msi=msi, **fusing), hsi.cmlptr.uncertainty(msi=msi)):
        assert errors["band_name"].values.tolist()[:2] == ["rms_error", "disagreement"]
    for check in (cg.self_check(hsi=hsi, msi=msi, **fusing), hsi.cmlptr.self_check(msi=msi)):
        assert isinstance(check, cg.SelfCheck) and str(check)
        names = "cube_misfit fine_misfit ratio reduction fused_error upsampled_error"
        assert all(
            hasattr(check, name) for name in f"{names} beats_upsampling by_band warnings".split()
        )

    writing = {"progressbar": True, "dtype": "int16", "overwrite": True, "resume": True}
    extras = dict.fromkeys(["overviews", "cog", "envi_header", "stac"], True)
    tiff = fused.cmlptr.to_geotiff(path="a.tif", co={"COMPRESS": "ZSTD"}, **writing, **extras)
    for path in (tiff, fused.cmlptr.to_zarr(path="a.zarr", **writing)):
        np.testing.assert_allclose(cg.open_raster(path), fused, atol=1e-4)
    axes = Figure().add_subplot()
    assert fused.cmlptr.plot_rgb(wavelengths=(780, 600, 420), ax=axes) is axes

    assert issubclass(cg.CmlptrError, ValueError) and issubclass(cg.CmlptrWarning, Warning)
    assert isinstance(cg.__version__, str)


def test_solve():
    truth = np.linspace(1, 2, 5)[:, None, None] * np.random.default_rng(0).random((8, 8))
    p, p3 = np.kron(np.eye(4), [0.5, 0.5]), np.full((1, 5), 0.2)
    images = {"hsi": p @ truth @ p.T, "msi": np.tensordot(p3, truth, 1)}
    result = cg.solve(**images, p1=p, p2=p, p3=p3, rank=1, gamma=0.1, max_iterations=500)
    np.testing.assert_allclose(result.cube, truth, atol=0.01)
    assert result.rank == 1 and result.iterations and result.reason and len(result.residuals)


def test_fuse_and_batch():
    fusing = "--method guided --rank 5 --gamma 0.1 --srf srf.csv --psf-fwhm 1 --no-register"
    fusing += f" --tile 64 --overlap 12 --bounds {' '.join(map(str, BOUNDS))}"
    reading = f"{READING.format('hsi-', CUBE)} {READING.format('msi-', FINE)}"
    outputs = "--output a.tif --uncertainty u.tif --report r.html"
    run(f"-v fuse hsi.tif msi.tif {outputs} {fusing} {reading} {WRITING} --resume {CLUSTER} -q")
    assert all(Path(name).exists() for name in ("a.tif", "a.hdr", "a.stac.json", "u.tif", "r.html"))
    joined = "--scheduler tcp://127.0.0.1:1 --dry-run"
    assert "72 x 72" in run(f"--quiet fuse hsi.tif msi.tif -o b.zarr --register {joined} --verbose")

    Path("jobs.toml").write_text("[[scene]]\nhsi = 'hsi.tif'\nmsi = ['msi.tif']\noutput = 'c.tif'")
    assert "72 x 72" in run(f"batch jobs.toml {joined}")
    run(f"batch jobs.toml --in-flight 1 --summary done.json --overwrite {CLUSTER}")
    assert json.loads(Path("done.json").read_text())["counts"]["done"] == 1


def test_the_other_commands():
    reading = READING.format("", CUBE)
    assert "2400" in run(f"info hsi.tif --bands {reading}")
    flaws = "--ratio 2.5 --psf-fwhm 1.2 --snr 35 40 --shift 0.2 0 --seed 1 --overwrite"
    run(f"simulate truth.tif --output pair --bands 600:300,1500:400 {flaws} {reading}")
    assert len(cg.open_raster("pair/msi.tif")) == 2
    run("simulate truth.tif -o other --sensor srf.csv")
    save(SCENE.truth * 1.01, "near.tif")
    flags = "--ratio 3 --sam-map sam.png --overwrite --json"
    assert json.loads(run(f"evaluate truth.tif near.tif near.tif {flags}"))
    assert Path("sam.png").exists()
    assert all(flag in run("demo -h") for flag in ("-o,", "--output", "--overwrite"))
    assert cg.__version__ in run("--version") and "fuse" in run("--help")
    assert (invoke("info", "missing.tif").exit_code, invoke("fuse").exit_code) == (1, 2)
    assert entry_points(group="rasterio.rio_plugins")["cmlptr"].load() is cmlptr
