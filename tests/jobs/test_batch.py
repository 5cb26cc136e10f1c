import json
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from cmlptr_geo.jobs import run
from tests.jobs.commands import (
    PATIENCE,
    assert_same_pixels,
    held,
    invoke,
    names_in,
    refusal,
    succeed,
    write_jobs,
)
from tests.scenes import make_scene, save


def statuses(folder):
    summary = json.loads((folder / "jobs.summary.json").read_text())
    return [scene["status"] for scene in summary["scenes"]]


@pytest.fixture
def small(tmp_path):
    scene = make_scene((48, 48), bands=12)
    scene.save(tmp_path)
    return scene


def jobs_for(folder, *outputs, **defaults):
    scenes = [{"output": name} for name in outputs]
    return write_jobs(folder / "jobs.toml", scenes, hsi="hsi.tif", msi="msi.tif", **defaults)


def test_a_bad_scene_stops_no_other_and_a_second_run_skips_what_is_done(small, tmp_path):
    scenes = [{"output": "a.tif"}, {"output": "b.tif", "hsi": "late.tif"}, {"output": "new/c.tif"}]
    jobs = write_jobs(tmp_path / "jobs.toml", scenes, hsi="hsi.tif", msi="msi.tif")
    result = invoke("batch", jobs)
    assert result.exit_code == 1
    rows = [line.split()[:2] for line in result.stdout.splitlines()[1:4]]
    assert rows == [["a.tif", "done"], ["b.tif", "failed"], ["new/c.tif", "done"]]
    assert "Error: b.tif: " in result.stderr
    summary = json.loads((tmp_path / "jobs.summary.json").read_text())
    assert summary["version"] == 1
    assert summary["counts"] == {"done": 2, "skipped": 0, "failed": 1, "pending": 0}
    assert "late.tif" in summary["scenes"][1]["error"]

    written = (tmp_path / "a.tif").stat().st_mtime_ns
    save(small.hsi, tmp_path / "late.tif")
    succeed("batch", jobs)
    assert statuses(tmp_path) == ["skipped", "done", "skipped"]
    assert (tmp_path / "a.tif").stat().st_mtime_ns == written
    assert_same_pixels(tmp_path / "b.tif", tmp_path / "new/c.tif")


@pytest.mark.parametrize("change", ["input", "fusion", "storage", "cut short", "foreign"])
def test_an_output_made_otherwise_is_neither_skipped_nor_replaced_unasked(change, small, tmp_path):
    succeed("batch", jobs := jobs_for(tmp_path, "a.tif"))
    output = tmp_path / "a.tif"
    if change == "input":
        save(small.hsi * 2, tmp_path / "hsi.tif")
    elif change == "cut short":
        output.write_bytes(output.read_bytes()[:-2000])
    elif change == "foreign":
        save(small.truth, output)
    else:
        jobs_for(
            tmp_path, "a.tif", **{"fusion": {"rank": 3}, "storage": {"dtype": "int16"}}[change]
        )
    before = output.read_bytes()
    result = invoke("batch", jobs)
    assert result.exit_code == 1 and "other inputs or settings" in result.stdout
    assert output.read_bytes() == before

    succeed("batch", jobs, "--overwrite")
    assert statuses(tmp_path) == ["done"] and output.read_bytes() != before
    succeed("batch", jobs, "--overwrite")
    assert statuses(tmp_path) == ["skipped"]


def test_the_whole_file_is_checked_before_any_scene_runs(small, tmp_path):
    jobs = jobs_for(tmp_path, "a.tif", "b.tif")
    jobs.write_text(jobs.read_text() + "tiles = 64\n")
    assert "scene 2: unknown key 'tiles'" in refusal("batch", jobs)
    assert names_in(tmp_path) == ["hsi.tif", "jobs.toml", "msi.tif"]


@pytest.mark.parametrize("name", ["hsi.tif", "jobs.toml", "a.tif", "."])
def test_the_summary_replaces_nothing_else(name, small, tmp_path):
    line = refusal("batch", jobs_for(tmp_path, "a.tif"), "--summary", tmp_path / name)
    assert "the summary would replace" in line


def test_a_dry_run_plans_each_scene_and_writes_nothing(small, tmp_path):
    result = succeed("batch", jobs_for(tmp_path, "new/a.tif", "b.tif"), "--dry-run")
    assert result.stdout.count("48 x 48 pixels") == 2
    assert names_in(tmp_path) == ["hsi.tif", "jobs.toml", "msi.tif"]


def test_a_dry_run_finds_an_output_in_the_way(small, tmp_path):
    (tmp_path / "a.tif").write_bytes(b"somebody's work")
    result = invoke("batch", jobs_for(tmp_path, "a.tif", "b.tif"), "--dry-run")
    assert "--overwrite" in result.stdout and "1 of 2 scenes failed" in result.stderr


def test_scenes_in_flight_reach_the_bound_and_keep_to_it(small, tmp_path, monkeypatch):
    together, flying, most = threading.Barrier(2, timeout=PATIENCE), set(), []
    calibrate = run.calibrate

    def take_off(planned, *arguments):
        flying.add(planned.job.output)
        most.append(len(flying))
        return calibrate(planned, *arguments)

    def land(planned, *_):
        together.wait()
        flying.remove(planned.job.output)

    monkeypatch.setattr(run, "calibrate", take_off)
    monkeypatch.setattr(run, "write", land)
    succeed("batch", jobs_for(tmp_path, "a.tif", "b.tif", "c.tif", "d.tif"), "--in-flight", 2)
    assert max(most) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux signals")
def test_an_interrupted_batch_reports_and_goes_on_later(pair, clean, tmp_path):
    scenes = [{"output": "a.tif", "psf_fwhm": 1.3}, {"output": "b.tif"}]
    defaults = {"hsi": pair[0], "msi": pair[1], "tile": 32}
    jobs = write_jobs(tmp_path / "jobs.toml", scenes, **defaults)
    jobs.write_text(jobs.read_text().replace("[defaults]", "[defaults]\nco.BLOCKXSIZE = 32"))
    with held(tmp_path / "gate", "batch", jobs, "--in-flight", 1, workers=1) as (command, _):
        os.killpg(command.pid, signal.SIGINT)
        stdout, stderr = command.communicate(timeout=PATIENCE)
    assert command.returncode == 130
    assert "2 pending" in stdout and "Traceback" not in stderr
    assert statuses(tmp_path) == ["pending", "pending"]

    jobs.write_text(jobs.read_text().replace("psf_fwhm = 1.3", ""))
    assert "a.tif: an unfinished run had other inputs or settings" in succeed("batch", jobs).stderr
    assert_same_pixels(tmp_path / "a.tif", clean)
    assert_same_pixels(tmp_path / "b.tif", clean)


@pytest.mark.parametrize("name", ["a.vrt", "a.bil"])
def test_outputs_of_several_files_are_done_only_while_whole(name, small, tmp_path):
    succeed("batch", jobs := jobs_for(tmp_path, name))
    succeed("batch", jobs)
    assert statuses(tmp_path) == ["skipped"]
    largest = max(tmp_path.glob("a.*[lf]"), key=lambda file: file.stat().st_size)
    os.truncate(largest, largest.stat().st_size // 2)
    assert invoke("batch", jobs).exit_code == 1


def test_a_busy_target_is_refused_before_calibration(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["fuse", "hsi.tif", "msi.tif", "-o", "a.tif"]
    calibrate, refusals = run.calibrate, []

    def meanwhile(*arguments):
        monkeypatch.setattr(run, "calibrate", None)
        with ThreadPoolExecutor(1) as pool:
            refusals.append(pool.submit(refusal, *command).result())
        return calibrate(*arguments)

    monkeypatch.setattr(run, "calibrate", meanwhile)
    succeed(*command)
    assert "another run is writing" in refusals[0]
    assert names_in(tmp_path) == ["a.qml", "a.tif", "hsi.tif", "msi.tif"]
