"""The quality benchmarks run, and their tables say what is true of a known scene."""

import subprocess
import sys
from pathlib import Path

from tests.scenes import make_scene, save

PIPELINES = Path(__file__).resolve().parents[2] / "pipelines"


def table(script, *arguments):
    command = [sys.executable, PIPELINES / script, *arguments]
    text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines())
    return {row[0]: row[1:] for row in rows if row}


def test_the_lead_and_the_ablation(tmp_path):
    scene, case = make_scene((60, 60), bands=20, noise=0.004), tmp_path / "made-satellite"
    case.mkdir()
    scene.save(case)
    save(scene.truth, case / "reference.tif")
    peers = tmp_path / "peers.csv"
    peers.write_text("case,psnr,ergas,sam\nmade-satellite,20,9,9\nmade-satellite,30,9,9\n")
    rows = table("benchmark_quality.py", tmp_path, "--peers", peers)
    assert abs(float(rows["satellite"][2]) - (float(rows["made-satellite"][0]) - 30)) < 0.02
    rows = table("benchmark_quality.py", tmp_path, "--ablation")
    assert (
        float(rows["Without the Wiener filter"][0]) < 0 and float(rows["`--method paper`"][0]) < 0
    )


def test_the_robustness_table(tmp_path):
    cube = save(make_scene((72, 72), bands=100).truth, tmp_path / "cube.tif")
    rows = {name: cells[0] for name, cells in table("benchmark_robustness.py", cube).items()}
    assert float(rows["PSNR at ratio 2"]) > float(rows["PSNR at ratio 8"])
    assert float(rows["Share of a rare absorption's depth that is kept"]) > 0.9
