import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(set(EXAMPLES.glob("[!_]*.py")) - {EXAMPLES / "quickstart.py"})

#: Figures that a script must print, from independent references.
PRINTS = {
    "motion_control": [1.216],  # the peak of the linear step, by python-control
    "paper_hybrid": [0.843, 0.746, 0.960, 1.099],
    "paper_loops": [0.3423, 2.921, 0.6027],
    "paper_lti": [2.440],
    "paper_soft_hard": [0.746, 1.099],
    "quickstart": [],
    "repair_loop": [],
    "views": [0.2315],
}


def check_output(text, folder, expected):
    printed = [float(number) for number in re.findall(r"\d+\.\d+", text)]
    assert printed
    for value in expected:
        assert any(number == pytest.approx(value, abs=2e-3) for number in printed)
    pictures = list(folder.glob("*.png"))
    assert pictures and {picture.name for picture in pictures} == set(re.findall(r"\w+\.png", text))
    for picture in pictures:
        image = plt.imread(picture)[..., :3]
        coloured = image.max(axis=-1) - image.min(axis=-1) > 0.05
        assert coloured.mean() > 0.001


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_an_example_prints_its_figures_and_saves_its_picture(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", [str(script)])
    monkeypatch.delenv("DISPLAY", raising=False)
    runpy.run_path(str(script), run_name="__main__")
    check_output(capsys.readouterr().out, tmp_path, PRINTS[script.stem])


def test_the_quickstart_runs_by_itself_without_a_display(tmp_path):
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND")
    env = {name: value for name, value in os.environ.items() if name not in hidden}
    command = [sys.executable, str(EXAMPLES / "quickstart.py")]
    run = subprocess.run(
        command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0 and "Warning" not in run.stderr
    assert "certified stable" in run.stdout and (tmp_path / "quickstart.png").exists()
    check_output(run.stdout, tmp_path, PRINTS["quickstart"])
