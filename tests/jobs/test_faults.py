"""Real processes meet real faults."""

import json
import os
import re
import signal
import sys

import psutil
import pytest
import rasterio

from tests.jobs.commands import (
    COMMAND,
    PATIENCE,
    SMALL_TILES,
    assert_same_pixels,
    held,
    living,
    names_in,
    refusal,
    started,
    succeed,
    wait_until,
)
from tests.scenes import make_scene, save

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux signals and limits")

OLD = b"an earlier result"


def tiles_kept(result):
    """Where the progress bar starts."""
    return int(re.search(r"(\d+)/18 tiles", result.stderr)[1])


def test_a_killed_worker_changes_no_pixel(pair, clean, out, tmp_path):
    gate = tmp_path / "gate"
    with held(gate, "-q", "fuse", *pair, "-o", out, *SMALL_TILES) as (command, workers):
        family = [psutil.Process(command.pid), *psutil.Process(command.pid).children(True)]
        sockets = [item for process in family for item in process.net_connections()]
        assert {item.laddr.ip for item in sockets if item.status == "LISTEN"} == {"127.0.0.1"}
        assert workers[0].environ()["OPENBLAS_NUM_THREADS"] == "1"

        workers[0].kill()
        (gate / "open").touch()
        stdout, stderr = command.communicate(timeout=PATIENCE)
        assert command.returncode == 0, stderr
        wait_until(lambda: not living(family))
    assert [line for line in (stdout + stderr).splitlines() if "Warning: " not in line[:9]] == []
    assert_same_pixels(out, clean)
    assert names_in(out.parent) == ["fused.qml", out.name]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=repr)
def test_a_stopped_command_spares_the_old_output_and_resumes(number, scene, clean, out, tmp_path):
    pair = scene.save(tmp_path)
    out.write_bytes(OLD)
    fuse = ["fuse", *pair, "-o", out, "--overwrite", *SMALL_TILES]
    with held(tmp_path / "gate", *fuse, workers=1) as (command, _):
        family = psutil.Process(command.pid).children(recursive=True)
        # A terminal sends Ctrl-C to the whole group.
        (os.killpg if number == signal.SIGINT else os.kill)(command.pid, number)
        stderr = command.communicate(timeout=PATIENCE)[1]
        wait_until(lambda: not living(family))
    if number != signal.SIGKILL:
        assert command.returncode == 128 + number
        assert stderr.splitlines()[-1].startswith("Error: interrupted; add --resume"), stderr
    assert "Traceback" not in stderr
    assert out.read_bytes() == OLD

    if number == signal.SIGKILL:
        assert "changed" in refusal(*fuse, "--resume", "--psf-fwhm", "1.3")
        assert "changed" in refusal(*fuse, "--resume", "--dtype", "int16")
        kept = pair[1].rename(tmp_path / "kept.tif")
        save(scene.msi * 1.1, pair[1])
        assert "changed" in refusal(*fuse, "--resume")
        kept.replace(pair[1])

    assert 2 <= tiles_kept(succeed(*fuse, "--resume")) < 18
    assert_same_pixels(out, clean)
    assert names_in(out.parent) == ["fused.qml", out.name]


def test_workers_that_wrote_zarr_leave_without_a_word(pair, out):
    fuse = ["fuse", *pair, "-o", out.with_suffix(".zarr"), "--method", "paper", "--workers", 1]
    with started(*COMMAND, "-qq", *fuse) as command:
        assert command.communicate(timeout=PATIENCE) == ("", "")
    assert command.returncode == 0


def test_a_tile_that_kills_every_worker_ends_the_run(pair, out, tmp_path):
    poison = tmp_path / "poison.py"
    poison.write_text(
        "import os\n"
        "def dask_setup(worker):\n"
        "    worker.executors['default'].submit = lambda *_: os._exit(9)\n"
    )
    env = {"DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps([str(poison)])}
    with started(*COMMAND, "-qq", "fuse", *pair, "-o", out, "--workers", 1, env=env) as command:
        (line,) = command.communicate(timeout=PATIENCE)[1].splitlines()
    assert command.returncode == 1 and "died on the same tile" in line
    assert names_in(out.parent) == []


def test_a_full_disk_spares_the_old_output_and_resumes(pair, clean, out):
    import resource

    out.write_bytes(OLD)
    room = clean.stat().st_size // 2
    fuse = ["fuse", *pair, "-o", out, "--overwrite", *SMALL_TILES]

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    with started(*COMMAND, "-qq", *fuse, "--workers", 1, preexec_fn=limit_files) as command:
        # Workers hold the pipes too, so this returns only when none is left.
        (line,) = command.communicate(timeout=PATIENCE)[1].splitlines()
    assert command.returncode == 1
    assert str(out) in line and "make room" in line
    assert out.read_bytes() == OLD

    assert 2 <= tiles_kept(succeed(*fuse, "--resume")) < 18
    assert_same_pixels(out, clean)


def test_an_unreadable_block_is_named_with_its_window(out, tmp_path):
    scene = make_scene(bands=12)
    hsi, msi = scene.save(tmp_path)
    save(scene.msi, msi, tiled=True, blockxsize=32, blockysize=32, compress="deflate")
    with rasterio.open(msi) as file:
        offset = int(file.get_tag_item("BLOCK_OFFSET_1_1", "TIFF", 1))
    with msi.open("r+b") as file:
        file.seek(offset)
        file.write(bytes(64))
    line = refusal("fuse", hsi, msi, "-o", out)
    assert "msi.tif" in line and re.search(r"rows \d+.*columns \d+", line)
    assert names_in(out.parent) == []
