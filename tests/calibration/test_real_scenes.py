"""The quality targets, on real scenes, by a scorer that shares no code with the package."""

import runpy

import numpy as np
import pytest
from scipy import stats

import cmlptr_geo as cg

LEADS = {"paper": 1.0, "satellite": 2.0, "field": 1.5, "real": 0.0}


@pytest.fixture(scope="module")
def cases(shared, tmp_path_factory):
    scorer = runpy.run_path(str(shared / "tools" / "cases.py"))
    folder = tmp_path_factory.mktemp("cases")
    scorer["make"](folder, scorer["shared_scenes"]())
    return scorer, folder


@pytest.mark.parametrize("protocol", LEADS)
def test_every_peer_is_beaten(cases, protocol):
    scorer, folder = cases
    leads = []
    for case in sorted(folder.glob(f"*-{protocol}")):
        fused = cg.fuse(case / "hsi.tif", case / "msi.tif").cmlptr.to_geotiff(case / "fused.tif")
        ours, peer = scorer["score"](case, fused), scorer["best_peer"](case.name)
        assert ours["psnr"] > peer["psnr"]
        assert ours["ergas"] < peer["ergas"]
        assert ours["sam"] < peer["sam"]
        leads.append(ours["psnr"] - peer["psnr"])
    assert np.mean(leads) > LEADS[protocol]


def test_the_uncertainty_follows_the_true_error(cases):
    scorer, folder = cases
    correlations = []
    for case in [*folder.glob("*-satellite"), *folder.glob("*-real")]:
        pair = case / "hsi.tif", case / "msi.tif"
        error = cg.fuse(*pair).values - scorer["read"](case / "reference.tif")
        true, predicted = np.sqrt(np.square(error).mean(0)), cg.uncertainty(*pair).values[0]
        assert 0.5 < np.linalg.norm(predicted) / np.linalg.norm(true) < 2
        correlations.append(stats.spearmanr(predicted, true, axis=None).statistic)
    assert np.mean(correlations) > 0.5


def test_the_berlin_pair_keeps_the_fine_detail_and_the_cubes_spectra(shared):
    folder = shared / "data" / "files" / "berlin_envi_pair"
    hsi = cg.open_raster(folder / "EnMAP_BerlinUrbanGradient.bsq")
    msi = cg.open_raster(folder / "HighResolution_BerlinUrbanGradient.bsq")
    fused = cg.fuse(hsi, msi).compute()
    assert fused.shape == (177, 660, 493)
    assert np.isfinite(fused).all()
    for band in msi.reindex(x=fused.x, y=fused.y, method="nearest"):
        ours = fused.sel(wavelength=float(band.wavelength), method="nearest")
        assert (
            np.corrcoef(ours.diff("x").values.ravel(), band.diff("x").values.ravel())[0, 1] > 0.97
        )
    np.testing.assert_allclose(fused.mean(("y", "x")), hsi[:, :79, :59].mean(("y", "x")), 0.01)
