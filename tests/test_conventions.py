"""The project's own rules: the direction of imports, and documented public names."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import control_sg as sg

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "control_sg").glob("*/**/*.py"))
LAYERS = ["geometry", "systems", "simulation", "bounds", "analysis", "plotting"]


def imports(path):
    """Yield each imported name, and whether the import is inside a function."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    deferred = {id(node) for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name, id(node) in deferred) for alias in node.names)


def test_imports_run_one_way():
    for path in SOURCES:
        own = path.relative_to(ROOT).parts[1]
        for name, deferred in imports(path):
            package, layer, *_ = [*name.split("."), ""]
            if package == "control_sg" and layer in LAYERS:
                assert LAYERS.index(layer) <= LAYERS.index(own) or (
                    deferred and layer == "plotting"
                ), path
            assert package != "matplotlib" or own == "plotting", path


def test_only_public_names_of_python_control_are_imported():
    names = [name for path in SOURCES for name, _ in imports(path) if name.startswith("control.")]
    assert names and not [name for name in names if "._" in name]


@pytest.mark.parametrize("name", sg.__all__)
def test_every_public_name_has_an_example_and_a_place_in_the_manual(name):
    assert ">>> " in inspect.getdoc(getattr(sg, name))
    assert f"   {name}\n" in (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")


def test_the_files_on_which_a_certificate_depends_exist():
    text = (ROOT / "docs" / "certified.rst").read_text(encoding="utf-8")
    table = text[text.index("\nfolder ") :].split("\n=")[1]
    rows = [re.findall(r"``(.+?)``", row) for row in re.split(r"\n(?=`)", table)[1:]]
    paths = [ROOT / "control_sg" / folder / f"{name}.py" for folder, *row in rows for name in row]
    assert len(paths) > 50 and not [path for path in paths if not path.is_file()]


def test_a_default_graph_does_not_load_cvxpy():
    code = (
        "import sys, control_sg as sg; sg.sg_overapprox(sg.fore()); print('cvxpy' in sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, check=True
    )
    assert run.stdout.strip() == "False"


def test_the_readmes_code_certifies_its_loop_and_draws_it(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    exec(code, {})
    assert "certified stable" in capsys.readouterr().out
    assert "certified stable" in plt.gca().get_title()
