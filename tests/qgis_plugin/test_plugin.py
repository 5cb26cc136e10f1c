"""`cmlptr qgis install`, and the plugin in a real QGIS where the system's Python has one."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from cmlptr_geo.settings import CatalogSettings, FuseSettings, ReadSettings, WriteSettings
from tests.jobs.commands import PATIENCE, names_in, pixels, refusal, succeed
from tests.scenes import make_scene, rms_error, upsampled

QGIS_PYTHON = os.environ.get("QGIS_PYTHON", "/usr/bin/python3")

# Notes its arguments, and fails in two ways when the cube's name asks for that.
RECORDER = """
import json, sys
print(json.dumps(sys.argv[1:]), file=open("arguments.jsonl", "a"))
if "crash" in sys.argv:
    print("Segmentation fault", file=sys.stderr)
    sys.exit(3)
if "changed" in sys.argv and "--resume" in sys.argv:
    sys.exit(json.dumps({"event": "error", "code": "cannot-resume", "message": "changed"}))
"""
# The real command, which waits after a third of its tiles until it is stopped.
STALLING = """
import os, re, select, signal, sys
sys.path[:] = {path}
import dask
from cmlptr_geo.cli import main

dask.config.set(scheduler="sync")  # A signal ends only the main thread's sleep.

class Stalling:
    def write(self, text):
        print(text, end="", file=sys.__stderr__, flush=True)
        if re.search('"done": [3-9]', text) and not vars(self):
            self.stalled = True
            select.select([signalled], [], [], {patience})

    def __getattr__(self, name):
        return getattr(sys.__stderr__, name)

signalled, wakeup = os.pipe2(os.O_NONBLOCK)
signal.set_wakeup_fd(wakeup)
sys.stderr = Stalling()
main()
"""


@pytest.fixture(autouse=True)
def profiles(tmp_path, monkeypatch):
    monkeypatch.setenv("QGIS_CUSTOM_CONFIG_PATH", str(tmp_path))
    return tmp_path / "profiles"


def has_qgis():
    check = "import importlib.util as u; assert u.find_spec('qgis')"
    return Path(QGIS_PYTHON).exists() and not subprocess.call([QGIS_PYTHON, "-I", "-c", check])


def test_the_plugin_in_qgis(tmp_path):
    if not has_qgis():
        pytest.skip(f"{QGIS_PYTHON} has no QGIS")
    scene = make_scene((72, 72), noise=0.002)
    scene.save(tmp_path)[0].rename(tmp_path / "-a cube; $(x) é.tif")
    stalling = STALLING.format(path=sys.path, patience=PATIENCE)
    for name, code in {"recorder": RECORDER, "stalling": stalling}.items():
        (tmp_path / name).write_text(f"#!{sys.executable}\n{code}")
        (tmp_path / name).chmod(0o755)
    succeed("qgis", "install")
    scratch = dict.fromkeys(["HOME", "TMPDIR", "XDG_RUNTIME_DIR"], str(tmp_path))
    done = subprocess.run(
        [QGIS_PYTHON, "-I", Path(__file__).with_name("in_qgis.py")],
        cwd=tmp_path,
        env=os.environ | scratch | {"QT_QPA_PLATFORM": "offscreen"},
        capture_output=True,
        text=True,
        timeout=4 * PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    resumed = pixels(tmp_path / "resumed.tif")
    assert rms_error(resumed, scene.truth) < rms_error(upsampled(scene), scene.truth) / 2


def test_installing_turns_it_on_and_spares_other_settings(profiles):
    ini = profiles / "field work" / "QGIS" / "QGIS3.ini"
    ini.parent.mkdir(parents=True)
    before = (
        b"[UI]\nstate=@ByteArray(\\0%\xff)\n\n[PythonPlugins]\ncmlptr=false\nother=true\n\n[z]\na=1"
    )
    ini.write_bytes(before)
    ini.chmod(0o600)
    (profiles / "profiles.ini").write_text("[core]\ndefaultProfile=field work\n")
    succeed("qgis", "install")
    stale = profiles / "field work/python/plugins/cmlptr/stale.py"
    stale.touch()
    succeed("qgis", "install", "--profile", "field work")
    assert ini.read_bytes() == before.replace(b"cmlptr=false", b"cmlptr=true") + b"\n"
    assert ini.stat().st_mode & 0o777 == 0o600
    assert not stale.exists() and names_in(stale.parents[1]) == ["cmlptr"]


def test_an_unknown_profile_and_another_plugin_are_refused(profiles):
    (profiles / "default/python/plugins/cmlptr").mkdir(parents=True)
    assert "(found: default)" in refusal("qgis", "install", "--profile", "defualt")
    assert "is not this plugin" in refusal("qgis", "install")


def test_the_zip_describes_every_setting(tmp_path, profiles):
    succeed("qgis", "install", "--zip", tmp_path / "plugin.zip")
    assert "--overwrite" in refusal("qgis", "install", "--zip", tmp_path / "plugin.zip")
    assert not profiles.exists()
    with zipfile.ZipFile(tmp_path / "plugin.zip") as archive:
        assert {"cmlptr/__init__.py", "cmlptr/metadata.txt"} < set(archive.namelist())
        options = json.loads(archive.read("cmlptr/installation.json"))["options"]
    names = [*FuseSettings.names(), *CatalogSettings.names(), *WriteSettings.names()]
    names += [f"{side}_{name}" for side in ("hsi", "msi") for name in ReadSettings.names()]
    assert set(names) < {option["flag"][2:].replace("-", "_") for option in options}
    assert [option["label"] for option in options if len(option["label"]) > 60] == []
