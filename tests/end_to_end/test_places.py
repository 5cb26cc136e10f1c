"""Pairs off the map, areas of interest and busy targets, through the command."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio

from cmlptr_geo import fusion, writers
from tests.end_to_end.analyst import loss, scaled
from tests.jobs.commands import refusal, succeed
from tests.scenes import NORTH, WEST


def test_two_bare_arrays_fuse_to_an_output_with_no_crs(scene, clean, tmp_path):
    paths = [tmp_path / "cube.npy", tmp_path / "fine.npy"]
    for path, image in zip(paths, (scene.hsi, scene.msi), strict=True):
        np.save(path, image.values.transpose(1, 2, 0))
    log = succeed("fuse", *paths, "-o", tmp_path / "o.tif", "--report", tmp_path / "o.html").stderr
    assert "cover the same ground" in log and "has no wavelengths" in log
    with rasterio.open(tmp_path / "o.tif") as output:
        assert output.crs is None
    assert loss(scaled(tmp_path / "o.tif"), clean, scene.truth) < 1


@pytest.mark.parametrize("name", ["o.tif", "o.vrt"])
def test_an_area_masks_the_output_and_its_uncertainty(pair, clean, tmp_path, name):
    ring = [[WEST, NORTH], [WEST + 965, NORTH], [WEST, NORTH - 965]]
    (tmp_path / "area.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    outputs = ["-o", tmp_path / name, "--uncertainty", tmp_path / "u.tif"]
    succeed("fuse", *pair, "--aoi", tmp_path / "area.json", *outputs)
    inside = np.add.outer(np.arange(96), np.arange(96)) < 96
    np.testing.assert_allclose(scaled(tmp_path / name), np.where(inside, clean, np.nan), atol=2e-3)
    assert (np.isfinite(scaled(tmp_path / "u.tif")) == inside).all()


def test_a_busy_target_is_refused_before_calibration(pair, tmp_path, monkeypatch):
    monkeypatch.delattr(fusion, "prepare")
    with writers.reserved([tmp_path / "o.tif"]), ThreadPoolExecutor(1) as other:
        line = other.submit(refusal, "fuse", *pair, "-o", tmp_path / "o.tif").result()
    assert "another run is writing" in line


def test_a_list_of_wavelengths_may_be_longer_than_a_file_name(pair, scene, tmp_path):
    listed = ",".join(f"{centre:.6f}" for centre in scene.hsi.wavelength.values)
    assert len(listed) > 255
    succeed("fuse", *pair, "--hsi-wavelengths", listed, "-o", tmp_path / "o.tif", "--dry-run")
