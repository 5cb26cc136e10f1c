"""Write what a release stores, for later ones to be tested on. Run it with that release installed.

    python store.py /tmp/scene

The summary, the journal and the fingerprints rest on the folder's path, so choose a plain one.
"""

import os
import subprocess
import sys
from pathlib import Path

from cmlptr_geo import __version__
from tests.scenes import make_scene

PAST = 1_600_000_000  # the inputs' time of modification, which git does not keep
JOBS = """version = 1

[defaults]
hsi = "hsi.tif"
msi = "msi.tif"

[[scene]]
output = "fused.tif"
uncertainty = "error.tif"
report = "report.html"
dtype = "int16"
co = { COMPRESS = "ZSTD" }
cog = true
envi_header = true
stac = true

[[scene]]
name = "paper"
output = "paper.zarr"
method = "paper"
rank = 3
dtype = "int16"
"""
SINCE_0_2 = """
[[scene]]
output = "compact.vrt"
stac = true

[[scene]]
output = "raw.bil"
dtype = "int16"
bands = "400-1600nm"
"""
# The command, stopped as if by Ctrl-C when its second tile is done.
INTERRUPTED = """
from cmlptr_geo.cli import main, progress
def stop(self, done, total):
    if done == 2:
        raise KeyboardInterrupt
progress._ProgressLines.__call__ = stop
main()
"""

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    for path in make_scene((48, 48), bands=12, noise=0.002).save(folder):
        os.utime(path, (PAST, PAST))
    (folder / "jobs.toml").write_text(JOBS if __version__ == "0.1.0" else JOBS + SINCE_0_2)
    subprocess.run([sys.executable, "-m", "cmlptr_geo", "batch", "jobs.toml"], cwd=folder)
    arguments = [
        "fuse",
        "hsi.tif",
        "msi.tif",
        "-o",
        "unfinished.tif",
        "--tile",
        "16",
        "--dtype",
        "int16",
    ]
    subprocess.run([sys.executable, "-c", INTERRUPTED, *arguments], cwd=folder)
