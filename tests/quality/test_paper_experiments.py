import json

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import io

from pipelines import benchmark_solver
from pipelines import paper_experiments as paper
from tests.scenes import make_scene, save


@pytest.fixture(scope="module")
def urban():
    return make_scene((48, 56), bands=210).truth


def test_every_kind_of_file_gives_the_papers_162_bands(urban, tmp_path):
    cube, last = urban.values, np.moveaxis(urban.values, 0, 2)
    dropped = {*range(1, 5), 76, 87, *range(101, 112), *range(136, 154), *range(198, 211)}
    kept = cube[[band - 1 for band in range(1, 211) if band not in dropped]]
    np.savez(tmp_path / "a.npz", cube=cube, wavelengths=urban.wavelength)
    io.savemat(tmp_path / "b.mat", {"urban": last})
    io.savemat(tmp_path / "c.mat", {"Y": kept.reshape(162, -1, order="F"), "nRow": 48, "nCol": 56})
    with h5py.File(tmp_path / "d.mat", "w") as file:
        file["urban"] = last.T
    save(urban, tmp_path / "e.tif")
    save(urban, tmp_path / "f.img", driver="ENVI")
    for name in ("a.npz", "b.mat", "c.mat", "d.mat", "e.tif", "f.img"):
        truth, wavelengths = paper.load_scene(tmp_path / name, paper.SCENES["urban"])
        np.testing.assert_allclose(truth, kept / kept.max(), rtol=1e-6)
        assert len(wavelengths) == 162


def test_houston_loses_its_empty_border_and_is_brightened(urban, tmp_path):
    cube = urban.values[:144]
    np.savez(tmp_path / "houston.npz", cube=np.pad(cube, ((0, 0), (5, 2), (1, 1))))
    truth, _ = paper.load_scene(tmp_path / "houston.npz", paper.SCENES["houston"])
    np.testing.assert_allclose(truth, (cube / cube.max()) ** 0.7, rtol=1e-6)


def test_blur_is_the_papers_nine_by_nine_kernel(urban):
    truth = urban.values.astype(float)
    hsi, msi, *_ = paper.degrade(truth, urban.wavelength.values, paper.LANDSAT_7)
    kernel = np.exp(-(np.mgrid[-4:5, -4:5] ** 2).sum(0) / (2 * 3.3973**2))
    expected = (truth[:, 8:17, 16:25] * kernel).sum((1, 2)) / kernel.sum()
    np.testing.assert_allclose(hsi[:, 1, 2], expected)
    assert (hsi.shape, msi.shape) == ((210, 6, 7), (6, 48, 56))


def test_recipe_runs(tmp_path):
    file = save(make_scene((96, 96), bands=100).truth, tmp_path / "urban.tif")
    line = ["urban", str(file), "-o", str(tmp_path), "--rank", "2", "--rank", "5", "--gamma", "0.1"]
    result = CliRunner().invoke(paper.main, line, catch_exceptions=False)
    assert result.exit_code == 0, result.output

    rows = [row.split() for row in (tmp_path / "scores.txt").read_text().splitlines()[1:]]
    psnr = {row[0]: float(row[1]) for row in rows}
    bicubic = psnr.pop("bicubic.tif")
    assert len(psnr) == 3 and min(psnr.values()) > bicubic + 6
    low, high = json.loads((tmp_path / "sweep.json").read_text())
    assert low["psnr"] < high["psnr"] == pytest.approx(psnr["paper-non-blind.tif"], abs=0.01)
    assert (tmp_path / "sam-maps.png").is_file() and (tmp_path / "sweep.png").is_file()


def test_solver_benchmark_runs():
    result = CliRunner().invoke(benchmark_solver.main, ["--side", "32"], catch_exceptions=False)
    assert "dB from the closed form" in result.output.splitlines()[-1]
