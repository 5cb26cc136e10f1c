"""The quality targets, on real scenes, by a scorer that shares no code with the package."""

import json
import runpy

import numpy as np
import pytest
from scipy import stats

import cmlptr_geo as cg

LEADS = {"paper": 1.0, "satellite": 2.0, "field": 1.5}
REAL_LEADS = {"dates": 0.5, "delivered": 0.5, "aerial": 0.3, "sensors": 0.2, "series": 0.3}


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


@pytest.fixture(scope="module")
def hard(shared, tmp_path_factory):
    scorer = runpy.run_path(str(shared / "tools" / "hard_cases.py"))
    folder, scenes = tmp_path_factory.mktemp("hard"), scorer["shared_scenes"]()
    real = ("dates", "aerial", "sensors", "series")
    scorer["make"](folder, {name: s for name, s in scenes.items() if s["kind"] in real})
    return scorer, folder


@pytest.mark.filterwarnings("ignore:the result is smooth")
@pytest.mark.parametrize("protocol", REAL_LEADS)
def test_real_pairs_beat_the_baselines(hard, protocol):
    scorer, folder = hard
    leads = []
    for case in sorted(folder.glob(f"*-{protocol}")):
        fused = cg.fuse(case / "hsi.tif", sorted(case.glob("msi*.tif")))
        ours = scorer["score"](case, fused.cmlptr.to_geotiff(case / "fused.tif"))["psnr"]
        others = json.loads((case / "baselines.json").read_text())
        assert ours > others["cubic"]["psnr"]
        leads.append(ours - max(other["psnr"] for other in others.values()))
    assert min(leads) > -0.5
    assert np.mean(leads) > REAL_LEADS[protocol]


@pytest.mark.filterwarnings("ignore:the result is smooth")
def test_the_uncertainty_follows_the_true_error(cases, hard):
    correlations = []
    for case in [
        *cases[1].glob("*-satellite"),
        *hard[1].glob("*-dates"),
        *hard[1].glob("*-aerial"),
    ]:
        pair = case / "hsi.tif", case / "msi.tif"
        error = cg.fuse(*pair).values - cases[0]["read"](case / "reference.tif")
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
            np.corrcoef(ours.diff("x").values.ravel(), band.diff("x").values.ravel())[0, 1] > 0.95
        )
    np.testing.assert_allclose(fused.mean(("y", "x")), hsi[:, :79, :59].mean(("y", "x")), 0.01)
