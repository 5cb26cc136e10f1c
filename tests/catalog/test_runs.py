"""Whole runs from a catalogue: the command, Python and job files."""

import json
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import rasterio

import cmlptr_geo as cg
from cmlptr_geo.catalog import agreement
from cmlptr_geo.core.open_files import close_idle
from cmlptr_geo.writers.commit.journal import Journal
from tests.jobs.commands import SMALL_TILES, invoke, pixels, refusal, succeed
from tests.scenes import rms_error, upsampled

DAY = ["--date", "2024-06-12"]


def stored_items(path):
    with rasterio.open(path) as file:
        stored = json.loads(file.tags()["cmlptr_catalog"])
    assert stored["version"] == 1
    return [sorted(date["items"]) for date in stored["dates"]]


@contextmanager
def after_two_tiles(action):
    """Tiles are fused one at a time, and the third finds nothing of its files in any cache."""
    add = Journal.add

    def add_and_act(journal, record):
        add(journal, record)
        if len(journal.records) == 2:
            action()
            close_idle()

    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setenv("CPL_VSIL_CURL_NON_CACHED", "/vsicurl")  # so closing drops the downloads too
        patch.setattr(Journal, "add", add_and_act)
        yield


def test_a_dry_run_lists_the_choice_and_the_reasons(server, cube, tmp_path):
    result = succeed(
        "fuse", cube, "--catalog", server.url, *DAY, "-o", tmp_path / "o.tif", "--dry-run"
    )
    lines = result.stdout.splitlines()
    assert lines[1].startswith("2024-06-30   100%") and lines[1].endswith("taken")
    assert sorted(line.strip() for line in lines[2:4]) == ["east", "west"]
    assert "does not look like the cube" in result.stdout and "96 x 96 pixels" in result.stdout
    assert not list(tmp_path.iterdir())


def test_python_gives_what_the_files_give(scene, server):
    fused = cg.fuse(scene.hsi, catalog=server.url, date=np.datetime64("2024-06-12"))
    np.testing.assert_allclose(fused, cg.fuse(scene.hsi, scene.msi), atol=1e-4)
    assert json.loads(fused.attrs["cmlptr_catalog"])["dates"][0]["day"] == "2024-06-30"
    assert fused.cmlptr.persist().shape == fused.shape


def test_only_the_ground_under_the_cube_is_fetched(scene, server):
    fused = cg.fuse(scene.hsi, catalog=server.url, collection="wide", date="2024-06-12")
    assert np.isfinite(fused).all() and fused.shape == scene.truth.shape
    assert sum(size for *_, size in server.asked("wide.tif")) < 0.25 * 81 * scene.msi.nbytes


def test_a_signature_that_expires_is_renewed_and_never_shown(scene, server, cube, tmp_path):
    server.reset("signed")
    outputs = ["-o", tmp_path / "o.tif", "--stac", "--report", tmp_path / "o.html", *SMALL_TILES]
    with after_two_tiles(lambda: server.state(token="secret1")):
        result = succeed("-vv", "fuse", cube, "--catalog", "planetary-computer", *DAY, *outputs)
    assert rms_error(pixels(tmp_path / "o.tif"), scene.truth) < 0.5 * rms_error(
        upsampled(scene), scene.truth
    )
    assert {status for _, status, _ in server.asked("sig=secret0")} >= {206, 403}
    assert server.asked("sig=secret1")
    assert "secret" not in result.output
    assert not [file for file in tmp_path.iterdir() if b"secret" in file.read_bytes()]


def test_a_run_that_loses_its_server_resumes_with_the_same_items(
    server, cube, tmp_path, monkeypatch
):
    output = tmp_path / "o.tif"
    command = ["fuse", cube, "--catalog", server.url, *DAY, "-o", output, *SMALL_TILES]
    with after_two_tiles(lambda: server.state(faults=[["/files/", 503, 10**6]])):
        assert "503" in refusal(*command)
    server.state(faults=[], log=[])
    monkeypatch.delattr(agreement, "rank")
    result = succeed(*command, "--resume")
    assert "same items" in result.output and "2 of 9 tiles" in result.output
    assert stored_items(output) == [["east", "west"]] and np.isfinite(pixels(output)).all()


def test_a_batch_is_done_without_the_catalogue_the_second_time(server, cube, tmp_path, monkeypatch):
    jobs = tmp_path / "jobs.toml"
    text = (
        f'[defaults]\ncatalog = "{server.url}"\ndate = 2024-06-12\n'
        f"[[scene]]\nhsi = '{cube}'\noutput = 'o.zarr'\n"
    )
    jobs.write_text(text)
    assert "1 done" in succeed("batch", jobs).stdout
    server.state(log=[])
    assert "1 skipped" in succeed("batch", jobs).stdout
    assert not server.asked("/")

    monkeypatch.delattr(agreement, "rank")
    jobs.write_text(text + "uncertainty = 'u.tif'\n")
    assert "1 done" in succeed("batch", jobs).stdout
    assert stored_items(tmp_path / "u.tif") == [["east", "west"]]


def test_a_job_file_finds_a_static_catalogue_beside_it(scene, cube, tmp_path):
    dated = scene.msi.assign_coords(time=np.datetime64("2024-06-10", "ns"))
    dated.cmlptr.to_geotiff(tmp_path / "june.tif", stac=True)
    job = f"[[scene]]\nhsi = '{cube}'\ncatalog = 'june.stac.json'\ndate = 2024-06-12\n"
    (tmp_path / "jobs.toml").write_text(job + "output = 'o.tif'\n")
    assert "1 done" in succeed("batch", tmp_path / "jobs.toml").stdout
    assert stored_items(tmp_path / "o.tif") == [["june"]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give a fine image, or --catalog"),
        (["msi.tif", "--catalog", "earth-search"], "leave one out"),
        (["msi.tif", *DAY], "--msi-date picks one"),
        (["--catalog", "earth-search", "--date", "12/06/2024"], "--date must be a day"),
        (["--catalog", "earth-search", *DAY, "--report", "report.pdf"], "end the name"),
    ],
)
def test_a_wrong_command_is_refused_before_any_request(server, cube, tmp_path, arguments, message):
    result = invoke("fuse", cube, *arguments, "-o", tmp_path / "o.tif")
    assert result.exit_code and message in result.stderr
    assert not server.asked("/")
