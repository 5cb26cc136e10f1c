import base64
import io
import re
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import cmlptr_geo as cg
from cmlptr_geo import fusion
from cmlptr_geo.align import Pair
from cmlptr_geo.cli import cmlptr
from cmlptr_geo.quality.report import write_report
from cmlptr_geo.quality.report.charts import Line, line_chart
from cmlptr_geo.quality.report.excerpt import excerpt_of
from cmlptr_geo.settings import FuseSettings
from tests.end_to_end import downloads
from tests.jobs.commands import succeed
from tests.method.spectrometer import recorded
from tests.quality.browser import browser
from tests.scenes import NORTH, PIXEL, WEST, make_scene, raster, rms_error

MARKUP = '<img src=x onerror="document.title=1">$\\frac{&amp;$ {{ 7*7 }} é'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.path, self.elements, self._text = path, [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join("".join(self._text).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self._text.append(data)

    def image(self, alt):
        (url,) = (attrs["src"] for _, attrs in self.elements if attrs.get("alt") == alt)
        return np.asarray(
            Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))).convert("RGBA")
        )


def prepared(hsi, msi, **settings):
    return fusion.prepare(fusion.plan(hsi, msi, FuseSettings(**settings)))


def report(folder, hsi, msi, **settings):
    write_report(prepared(hsi, msi, **settings), folder / "report.html")
    return Page(folder / "report.html")


@pytest.fixture(scope="module")
def scene():
    return make_scene((120, 150), bands=60, shift=(0.5, -1.25), noise=0.001)


@pytest.fixture(scope="module")
def page(scene, tmp_path_factory):
    """A pair with a cloud in the fine image, awkward names, and a password in its address."""
    hsi = scene.hsi.assign_attrs(source="https://me:hunter2@example.org/cube.tif?token=hunter2")
    msi = scene.msi.assign_coords(band_name=("band", [MARKUP, *"bcdef"])).copy()
    msi[:, 30:50, 100:125] = 0.9
    return report(tmp_path_factory.mktemp("page"), hsi, msi.assign_attrs(source=MARKUP))


def test_the_page_gives_the_verdict_first_and_then_the_estimates(page):
    assert page.text.index("Fusion beats upsampling") < page.text.index("Before and after")
    assert "inferred, not measured" in page.text and "This is the whole result" in page.text
    numbers = re.search(r"Shift applied (\S+) (\S+) m (\S+) (\S+) m", page.text).groups()
    np.testing.assert_allclose(
        np.array(numbers, float) / [1, 30, 1, 30], [0.5] * 2 + [-1.25] * 2, atol=0.05
    )
    assert int(re.search(r"Centre (\d+) nm \(1610\)", page.text)[1]) == pytest.approx(1610, abs=15)
    assert not re.search(r"\bnan\b", re.sub(r'"data:[^"]*"', "", page.source))


def test_the_page_needs_nothing_else(page):
    links = [attrs[key] for _, attrs in page.elements for key in ("src", "href") if key in attrs]
    assert len(links) >= 6 and all(link.startswith("data:") for link in links)
    assert "url(" not in page.source and "@import" not in page.source


def test_names_stay_text_and_credentials_stay_out(page):
    assert page.text.count(MARKUP) >= 2  # an input, a band, and the account of both
    assert not any("onerror" in attrs for _, attrs in page.elements)
    assert "example.org/cube.tif" in page.text and "hunter2" not in page.source


def test_the_pictures_show_the_scene_and_flag_the_cloud(page, scene):
    red = scene.truth.sel(band=np.abs(scene.truth.wavelength - 650).idxmin()).values

    def likeness(alt):
        shown = page.image(alt)[60:110, 10:140, 0]
        return np.corrcoef(shown.ravel(), red[60:110, 10:140].ravel())[0, 1]

    assert 0.8 < likeness("The cube: true colour") < 0.97 < likeness("The result: true colour")
    flags = page.image("Pixels where the two images disagree")[..., 3] > 0
    assert "the rest is change" in page.text
    assert flags[32:48, 102:123].mean() > 0.9 and flags[70:].mean() < 0.01


def test_a_large_scene_gets_a_small_page_and_a_crop_with_data(tmp_path, monkeypatch):
    values = np.random.default_rng(0).uniform(0.1, 0.5, (5, 720, 1200))
    values[:, :, :600] = np.nan
    grid, wavelengths = make_scene((9, 9)).msi.rio.transform(), [480, 560, 650, 850, 1650]
    hsi = raster(values.reshape(5, 240, 3, 400, 3).mean((2, 4)), grid @ grid.scale(3), wavelengths)
    monkeypatch.delattr(Pair, "map_tiles")  # The whole scene is never computed.
    page = report(tmp_path, hsi, raster(values[:4], grid, wavelengths[:4]))
    assert "Fusion beats upsampling on this pair" in page.text
    assert page.path.stat().st_size < 2_000_000
    assert (
        int(re.search(r"480 . 352 pixels at full resolution, from column (\d+)", page.text)[1])
        > 400
    )
    assert (page.image("The result: true colour")[..., 3] > 0).mean() > 0.6


def test_the_crop_is_the_output_within_the_bounds(scene):
    bounds = WEST + 60 * PIXEL, NORTH - 100 * PIXEL, WEST + 130 * PIXEL, NORTH - 40 * PIXEL
    fused = prepared(scene.hsi, scene.msi, bounds=bounds)
    excerpt = excerpt_of(fused, fused.sample)
    assert rms_error(excerpt.fused, fused.cube()) < 1e-4
    for row, col in excerpt.places([5, 10, 20]).values():
        before = excerpt.spectrum_before(row, col)[:, None, None]
        (source,) = np.argwhere((scene.hsi.values == before).all(0))
        centre = 3 * (source + 0.5 + (0.5, -1.25)) - 0.5
        assert np.abs(centre - (row + 40, col + 60)).max() < 1.6


def test_the_pictures_have_the_mask_of_the_area(scene, tmp_path):
    corners = [(WEST + 100, NORTH - 100), (WEST + 1200, NORTH - 100), (WEST + 100, NORTH - 900)]
    fused = prepared(scene.hsi, scene.msi, aoi={"type": "Polygon", "coordinates": [corners]})
    write_report(fused, tmp_path / "report.html")
    page, has_data = Page(tmp_path / "report.html"), np.isfinite(fused.cube()[0].values)
    assert 0.4 < has_data.mean() < 0.6
    for alt in (
        "The cube: true colour",
        "The result: true colour",
        "The predicted error of each pixel",
    ):
        np.testing.assert_array_equal(page.image(alt)[..., 3] > 0, has_data)
    assert "the rest is change" not in page.text  # One date, so the misfit is all noise.


def test_bounds_without_data_leave_out_the_pictures(scene, tmp_path):
    msi = scene.msi.copy()
    msi[:, :40, :40] = np.nan
    page = report(tmp_path, scene.hsi, msi, bounds=(WEST, NORTH - 300, WEST + 300, NORTH))
    assert "there is no picture" in page.text and "Error by wavelength" in page.text


@pytest.mark.parametrize(
    ("low", "high", "titles"),
    [
        (400, 900, r"True colour 6\d\d, 5\d\d, 4\d\d nm False colour 8\d\d, 6\d\d, 5\d\d nm"),
        (600, 2500, r"Shortest waves .* False colour 16\d\d, 8\d\d, 6\d\d nm"),
    ],
)
def test_colours_follow_the_cubes_range(scene, tmp_path, low, high, titles):
    within = (scene.hsi.wavelength > low) & (scene.hsi.wavelength < high)
    page = report(tmp_path, scene.hsi[within], scene.msi)
    assert re.search(titles, page.text) and "used for detail only" in page.text


def test_one_unlabelled_fine_band_and_an_unapplied_shift(scene, tmp_path):
    pan = raster(scene.msi.values[:3].mean(0, keepdims=True), scene.msi.rio.transform())
    with pytest.warns(cg.CmlptrWarning):
        page = report(tmp_path, scene.hsi, pan, register=False)
    assert "Shift applied 0.00" in page.text and "registration was turned off" in page.text
    assert page.text.index("Warning: the cube lies") < page.text.index("Before and after")


def test_a_tiny_scene_gets_a_page_without_a_verdict(tmp_path):
    tiny = make_scene((12, 12))
    with pytest.warns(cg.CmlptrWarning):
        page = report(tmp_path, tiny.hsi, tiny.msi)
    assert "could not be tested against upsampling" in page.text and "are assumed" in page.text
    assert "Error by wavelength" not in page.text


def test_a_failed_check_reaches_the_terminal_and_the_page(tmp_path):
    hsi, msi = make_scene((120, 120), ratio=2, materials=6).save(tmp_path)
    command = ["fuse", hsi, msi, "-o", tmp_path / "fused.tif", "--report", tmp_path / "a.html"]
    result = CliRunner().invoke(cmlptr, [*map(str, command), "--method=paper", "--rank=1", "-q"])
    assert result.exit_code == 0
    assert result.stderr.count("Warning: fusion does not beat cubic upsampling") == 1
    assert "Fusion does not beat upsampling on this pair" in Page(tmp_path / "a.html").text


def test_the_page_has_the_inputs_and_every_warning_of_the_run(tmp_path, monkeypatch):
    scene = make_scene((72, 72), bands=224, noise=0.003)
    hsi = tmp_path / "ENMAP01-____L2A-DT0000078321_20240612T104210Z_002_V010402_20240614T081530Z"
    downloads.enmap(tmp_path / f"{hsi.name}.ZIP", scene.hsi)
    shutil.unpack_archive(tmp_path / f"{hsi.name}.ZIP", tmp_path, "zip")
    command = ["fuse", hsi, scene.save(tmp_path)[1], "-o", tmp_path / "a.tif", "--overwrite", "-qq"]
    succeed(*command, "--report", tmp_path / "a.html")
    text = Page(tmp_path / "a.html").text
    assert "Warning" not in text and re.search("Inputs .* Left out empty", text)

    next(hsi.glob("*QUALITY_CLOUD.*")).unlink()
    usage = shutil.disk_usage(tmp_path)._replace(free=1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    succeed(*command, "--report", tmp_path / "a.html")
    header = Page(tmp_path / "a.html").text.partition("Error of fusion")[0]
    assert "with warnings" in header and header.count("Warning:") == 2
    assert "QUALITY_CLOUD" in header and "may take up to" in header


def test_a_line_breaks_at_bad_bands_and_at_gaps():
    x = np.array([100, 0, 1, 2, 3, 4, 5, 6, 99.0])
    y = np.array([1, 1, 1, np.nan, 1, 1, 1, 1, 1.0])
    ((_, path),) = line_chart([Line(x, y, "fused")]).paths
    assert re.findall(r"[ML]\d+", path) == ["M0", "L1", "M3", "L4", "L5", "L6", "M99", "L100"]


def test_the_controls_work_in_a_browser(page, tmp_path):
    def shown():
        return tab.screenshot("#comparison").astype(int)

    def roughness(pixels):
        return (np.abs(np.diff(pixels, axis=1)).sum(2) > 0).mean()

    with browser(tmp_path) as tab:
        tab.open(page.path, width=1100)
        assert tab.run("[...document.images].every(image => image.naturalWidth === 150)")
        assert tab.run("document.title").startswith("Fusion report")
        tab.press("Tab", "Home")
        fused = shown()
        tab.press("End")
        cube = shown()
        assert roughness(fused) > 2 * roughness(cube)

        tab.click("#comparison", across=0.25)
        split, edge = shown(), fused.shape[1] // 4
        assert np.abs(split - cube)[:, : edge - 30].max() <= 1
        assert np.abs(split - fused)[:, edge + 30 :].max() <= 1
        tab.click("[name=colours][value='1']")
        assert np.abs(shown() - split).mean() > 5
        tab.click("#show-flags")
        assert not tab.run("document.getElementById('flags').checkVisibility()")

        tab.open(page.path, width=340)
        assert tab.run("document.documentElement.scrollWidth") <= 340
        assert not tab.problems


def test_a_second_detector_and_the_calibration_windows_are_drawn(tmp_path):
    scene = make_scene((420, 420), noise=0.002)
    hsi = recorded(scene, shift=np.outer(np.arange(40) >= 12, (0.2, 0)))
    page = report(tmp_path, hsi, scene.msi)
    assert re.search(r"Bands 13 to 40 \(\d+ to 2400 nm\): shift 0\.(19|20|21) down", page.text)
    assert {"by-wavelength", "places"} <= {attrs.get("id") for _, attrs in page.elements}
