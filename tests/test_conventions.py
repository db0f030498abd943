"""The project's own rules: the direction of imports, and documented public names."""

import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import control_sg as sg

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "control_sg").rglob("*.py"))
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
#: From the bottom up. The files beside the folders come below them all.
LAYERS = [
    "geometry",
    "linear",
    "measured",
    "systems",
    "simulation",
    "bounds",
    "graphs",
    "stability",
    "plotting",
]


def imports(path):
    """Yield each imported name, and whether the import is inside a plot method."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    methods = [
        method
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
        for method in node.body
        if isinstance(method, ast.FunctionDef) and method.name.startswith("plot")
    ]
    in_plot = {id(node) for method in methods for node in ast.walk(method)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name, id(node) in in_plot) for alias in node.names)


def layer(module):
    # Models and data are one layer: a block diagram holds both.
    folder = module.split(".")[1].replace("measured", "linear")
    return LAYERS.index(folder) if (ROOT / "control_sg" / folder).is_dir() else -1


def needs(path):
    """Return our modules that a file imports anywhere, but for plotting in a plot method."""
    names = [
        name
        for name, in_plot in imports(path)
        if name.startswith("control_sg") and not (in_plot and ".plotting." in name)
    ]
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def test_imports_run_one_way():
    for module, path in MODULES.items():
        assert all(other in MODULES and layer(other) <= layer(module) for other in needs(path)), (
            path
        )
        draws = any(name.startswith("matplotlib") for name, _ in imports(path))
        assert not draws or ".plotting." in module, path


def test_no_files_import_each_other_in_a_circle():
    graph = {module: needs(path) for module, path in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_an_import_inside_a_function_is_seen(tmp_path):
    code = """
class Result:
    def plot(self): from control_sg.plotting.axes import name
    def area(self): from control_sg.plotting.style import name
"""
    (tmp_path / "file.py").write_text(code)
    assert needs(tmp_path / "file.py") == {"control_sg.plotting.style"}


def test_the_tests_have_the_packages_folders():
    assert {path.relative_to(ROOT).parts[1] for path in ROOT.glob("tests/*/**/test_*.py")} == {
        *LAYERS
    }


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
