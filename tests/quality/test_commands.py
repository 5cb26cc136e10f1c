import json
import sys

import numpy as np
import pytest
import rasterio
from affine import Affine
from matplotlib.image import imread

from cmlptr_geo.quality.metrics import score
from tests.jobs import commands
from tests.scenes import make_scene, save


@pytest.fixture
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube = make_scene((60, 66), bands=100).truth
    save(cube, "truth.tif")
    return cube


def run(line):
    return commands.succeed(*line.split()).stdout


def refusal(line):
    return commands.refusal(*line.split())


def test_simulate_fuse_evaluate(truth):
    run("simulate truth.tif -o pair --snr 50 50")
    run("fuse pair/hsi.tif pair/msi.tif -o fused.tif --workers 0")
    tagged = json.loads(run("evaluate truth.tif fused.tif --json --sam-map sam.png"))["fused.tif"]
    with rasterio.open("fused.tif") as fused:
        assert tagged == pytest.approx(score(truth.values, fused.read(), 3)._asdict())
    assert tagged["psnr"] > 40
    assert imread("sam.png").std() > 0.1
    assert "--overwrite" in refusal("evaluate truth.tif fused.tif --sam-map sam.png")
    assert "--overwrite" in refusal("simulate truth.tif -o pair")


def test_simulate_with_typed_bands(truth):
    run("simulate truth.tif -o pair --ratio 5.5 --bands 500:60,800:100 --shift 0.5 -1")
    with rasterio.open("pair/hsi.tif") as hsi, rasterio.open("pair/msi.tif") as msi:
        assert (hsi.count, hsi.shape, hsi.res) == (100, (10, 12), (55, 55))
        assert (msi.count, msi.shape, float(msi.tags(2)["fwhm"])) == (2, (60, 66), 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--ratio 1", "--ratio"),
        ("--ratio nan", "finite"),
        ("--ratio 61", "less than one coarse pixel"),
        ("--bands 500,600", "centres and widths"),
        ("--bands 500:50 --sensor landsat-8", "only one"),
        ("--sensor hubble", "hubble"),
    ],
)
def test_simulate_refuses(truth, tmp_path, options, message):
    assert message in refusal(f"simulate truth.tif -o pair {options}")
    assert not (tmp_path / "pair").exists()


def test_evaluate_matches_pixels_by_map_position(truth):
    save(truth[:, 5:, :50], "reference.tif")
    save(truth[:, :58, 2:] + np.float32(0.01), "result.tif")
    scores = json.loads(run("evaluate reference.tif result.tif --ratio 3 --json"))["result.tif"]
    assert scores["psnr"] == pytest.approx(20 * np.log10(truth.values[:, 5:58, 2:50].max() / 0.01))
    assert run("evaluate truth.tif truth.tif --ratio 3").split()[-4:-2] == ["inf", "0.000"]


@pytest.mark.parametrize(
    ("bands", "move", "crs", "message"),
    [
        (np.s_[1:], Affine.identity(), 32633, "99 bands"),
        (np.s_[::-1], Affine.identity(), 32633, "band 1 is at 2400 nm"),
        (np.s_[:], Affine.scale(2), 32633, "spans 2 by 2"),
        (np.s_[:], Affine.translation(0.5, 0), 32633, "0.50 pixels off"),
        (np.s_[:], Affine.translation(66, 0), 32633, "does not overlap"),
        (np.s_[:], Affine.identity(), 32632, "EPSG:32632"),
        (np.s_[:], Affine.identity(), 32633, "--ratio"),
    ],
)
def test_evaluate_refuses(truth, bands, move, crs, message):
    save(truth[bands], "result.tif", transform=truth.rio.transform() @ move, crs=f"EPSG:{crs}")
    assert message in refusal("evaluate truth.tif result.tif")


def test_demo_beats_upsampling_and_runs_twice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = run("demo")
    rows = {line[:5]: line.split() for line in text.splitlines()}
    assert float(rows["fused"][1]) > float(rows["cubic"][2]) + 3
    assert "Baumgardner" in text and "nominal" in text
    assert 50e3 < (tmp_path / "cmlptr-demo/before-after.png").stat().st_size < 300e3
    assert run("demo") == text


def test_demo_spares_a_users_files(truth, tmp_path):
    own = save(truth, "fused.tif").read_bytes()
    assert "--overwrite" in refusal("demo -o .")
    assert (tmp_path / "fused.tif").read_bytes() == own


def test_demo_names_the_missing_extra(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "tensorly.datasets", None)
    assert "cmlptr-geo[demo]" in refusal("demo")
