import json
import re
import shutil

import numpy as np
import pytest
import rasterio
from affine import Affine

import cmlptr_geo as cg
from cmlptr_geo import fusion
from tests.jobs.commands import assert_same_pixels, names_in, pixels, refusal, succeed
from tests.scenes import NORTH, PIXEL, WEST, raster, rms_error, save, upsampled


@pytest.fixture
def no_heavy_work(monkeypatch):
    monkeypatch.setattr(fusion, "prepare", lambda *_, **__: pytest.fail("calibration began"))


def test_the_command_beats_upsampling_and_matches_python(scene, pair, clean):
    assert rms_error(pixels(clean), scene.truth) < 0.5 * rms_error(upsampled(scene), scene.truth)
    fused = cg.fuse(*map(cg.open_raster, pair), tile=32)
    np.testing.assert_allclose(pixels(clean), fused, atol=1e-6)


def test_flags_reach_the_output(pair, out):
    box = (WEST + 300, NORTH - 900, WEST + 1200, NORTH - 300)
    flags = "--method paper --rank 4 --gamma 0.2 --psf-fwhm 1.1 --no-register --tile 64 --overlap 9"
    storage = "--dtype int16 --co compress=zstd --co PREDICTOR=2 --envi-header --stac"
    succeed("fuse", *pair, "-o", out, "--bounds", *box, *flags.split(), *storage.split())
    with rasterio.open(out) as file:
        assert tuple(file.bounds) == box
        assert (file.dtypes[0], file.compression.name) == ("int16", "zstd")
        stored = json.loads(file.tags()["cmlptr_settings"])
    expected = {"method": "paper", "rank": 4, "gamma": 0.2, "psf_fwhm": 1.1, "register": False}
    assert stored.items() >= {**expected, "tile": 64, "overlap": 9}.items()
    assert names_in(out.parent) == ["fused.hdr", "fused.qml", "fused.stac.json", "fused.tif"]


def test_band_files_and_reading_flags(scene, pair, out, tmp_path):
    grid = scene.msi.rio.transform()
    files = [
        save(raster(band[None], grid), tmp_path / f"fine{number}.tif")
        for number, band in enumerate(scene.msi.values)
    ]
    centres = ",".join(map(str, scene.msi.wavelength.values))
    reading = ["--msi-wavelengths", centres, "--hsi-scale", 100, "--msi-scale", 100]
    succeed("fuse", pair[0], *files, "-o", out, *reading)
    assert rms_error(pixels(out) / 100, scene.truth) < rms_error(upsampled(scene), scene.truth)


def test_progress_goes_to_stderr_unless_quiet(pair, out):
    result = succeed("fuse", *pair, "-o", out, "--tile", 96)
    assert re.search(r"2/2 tiles, \S+ elapsed, \S+ left", result.stderr)
    assert result.stdout == ""
    assert succeed("fuse", *pair, "-o", out, "--overwrite", "-qq").output == ""


def test_a_dry_run_reads_no_pixel_and_writes_nothing(pair, out, no_heavy_work):
    text = succeed("fuse", *pair, "-o", out, "--dry-run", "--tile", 64, "--workers", 3).stdout
    facts = dict(re.findall(r"(\w+): +(.*)", text))
    assert facts["Grid"] == "192 x 96 pixels of 10 x 10, 24 bands"
    assert facts["CRS"] == "EPSG:32633"
    assert facts["Tiles"].startswith("6 of 64 pixels")
    assert facts["Workers"].startswith("3 ")
    assert "for a tile" in facts["Memory"]
    assert facts["Disk"].startswith(f"{192 * 96 * 24 * 4 / 2**20:.2f} MiB")
    assert names_in(out.parent) == []


def test_a_resumed_run_writes_only_what_is_missing(pair, out, monkeypatch):
    error, page = out.with_name("error.tif"), out.with_name("report.html")
    succeed("fuse", *pair, "-o", out)
    written = out.stat().st_mtime_ns
    fuse = ["fuse", *pair, "-o", out, "--uncertainty", error, "--report", page]
    assert "--overwrite" in refusal(*fuse)
    succeed(*fuse, "--resume")
    assert out.stat().st_mtime_ns == written
    assert pixels(error).shape == (2, 96, 192)
    assert "</html>" in page.read_text("utf-8")

    monkeypatch.delattr(fusion, "prepare")
    assert succeed(*fuse, "--resume").stderr.count("is done already") == 3
    assert "other inputs or settings" in refusal(*fuse, "--resume", "--rank", 3)


def test_a_resumed_run_restores_a_missing_sidecar(pair, clean, out):
    fuse = ["fuse", *pair, "-o", out, "--tile", 32, "--envi-header", "--resume"]
    succeed(*fuse)
    out.with_suffix(".hdr").unlink()
    succeed(*fuse)
    assert names_in(out.parent) == ["fused.hdr", "fused.qml", "fused.tif"]
    assert_same_pixels(out, clean)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("hsi.tif far.tif -o out.tif", "overlap"),
        ("msi.tif hsi.tif -o out.tif", "swap"),
        ("bare.tif msi.tif -o out.tif", "--hsi-wavelengths"),
        ("cut.tif msi.tif -o out.tif", "cut.tif"),
        ("absent.tif msi.tif -o out.tif", "absent.tif"),
        ("hsi.tif msi.tif", "--output"),
        ("hsi.tif msi.tif -o absent/out.tif", "no folder"),
        ("hsi.tif msi.tif -o .", "choose another name|folder"),
        ("hsi.tif msi.tif -o far.tif", "--overwrite"),
        ("hsi.tif msi.tif -o hsi.tif --overwrite", "input"),
        ("hsi.tif msi.tif -o out.tif --report msi.tif --overwrite", "input"),
        ("hsi.tif msi.tif -o out.tif --report absent/a.html", "no folder"),
        ("hsi.tif msi.tif -o out.tif --uncertainty far.tif", "--overwrite"),
        ("hsi.tif msi.tif -o out.tif --uncertainty ./out.tif", "both write"),
        ("hsi.tif msi.tif -o out.tif --envi-header --report out.hdr", "both write"),
        ("hsi.tif msi.tif -o out.zarr --report out.zarr/a.html", "inside"),
        ("hsi.tif msi.tif -o out.zarr --cog", "--cog"),
        ("hsi.tif msi.tif -o out.nc", "would be a GeoTIFF"),
        ("hsi.tif msi.tif -o out.tif --uncertainty error.PNG", "would be a GeoTIFF"),
        ("hsi.tif msi.tif -o out.tif --report out.pdf", "web page"),
        ("hsi.tif msi.tif -o results/", "is a folder"),
        ("hsi.tif msi.tif -o out.tif --rank many", "--rank"),
        ("hsi.tif msi.tif -o out.tif --psf-fwhm nan", "--psf-fwhm must be a finite number"),
        ("hsi.tif msi.tif -o out.tif --msi-scale -1", "--msi-scale must be above 0"),
        ("hsi.tif msi.tif -o out.tif --bounds 3 2 1 4", "--bounds must be left, bottom"),
        ("hsi.tif msi.tif -o out.tif --co ZSTD", "NAME=VALUE"),
        ("hsi.tif msi.tif -o out.tif --co COMPRESS=JPEG", "lossless"),
        ("hsi.tif msi.tif -o out.tif --srf kodak", "kodak"),
        ("hsi.tif msi.tif -o out.tif --workers -1", "--workers must be at least 0"),
    ],
)
def test_a_mistake_gets_one_line_before_heavy_work(
    arguments, message, scene, pair, tmp_path, monkeypatch, no_heavy_work
):
    monkeypatch.chdir(tmp_path)
    for path in pair:
        shutil.copy(path, tmp_path)
    far = Affine(PIXEL, 0, WEST + 90_000, 0, -PIXEL, NORTH)
    save(raster(scene.msi.values, far, scene.msi.wavelength), "far.tif")
    save(raster(scene.hsi.values, scene.hsi.rio.transform()), "bare.tif")
    (tmp_path / "cut.tif").write_bytes(pair[0].read_bytes()[:20_000])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert re.search(message, refusal("fuse", *arguments.split()))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_unwritable_folder(pair, out, no_heavy_work):
    out.parent.chmod(0o555)
    try:
        out.touch()
    except PermissionError:
        assert "cannot write" in refusal("fuse", *pair, "-o", out)
    else:
        pytest.skip("this user may write anywhere")
