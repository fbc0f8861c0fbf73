"""Every code block in the README and the manual, every example and every notebook is run.

Sphinx runs the code cells, as it builds their pages.
"""

import doctest
import importlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
from helpers import ROOT, free_port

pytestmark = pytest.mark.manual
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# `make` only plans, since these tests are one of its targets. `srun` starts two local tasks.
PRELUDE = """
make() { command make --dry-run --directory "$ROOT" "$@"; }
srun() {
  export SLURM_JOB_ID=$PORT SLURM_STEP_NODELIST=127.0.0.1 SLURM_NTASKS=2 SLURM_LOCALID=0
  export JAX_COORDINATOR_PORT=$PORT
  SLURM_PROCID=1 "$@" &
  SLURM_PROCID=0 "$@" | grep "in 2 processes"
  wait $!
}
"""


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch, lenient):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def shell(code):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "ROOT": str(ROOT), "PORT": str(free_port())}
    command = [shutil.which("bash"), "-ec", PRELUDE + code]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


def blocks(page):
    found = re.findall(r"(?ms)^```([^\n]*)\n(.*?)^```$", page.read_text("utf-8"))
    return [
        (kind, code)
        for kind, code in found
        if kind not in ("{toctree}", "{eval-rst}", "{code-cell}", "{include} ../CHANGELOG.md")
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_page(page):
    namespace = {"__name__": "__main__"}
    for kind, code in blocks(page):
        if kind == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif kind == "toml":  # Its first line names it, for the commands that follow.
            Path(code.split()[1]).write_text(code, "utf-8")
        elif kind == "sh":
            shell(code)
        else:
            assert kind.startswith("{literalinclude} "), f"Nothing runs a {kind!r} block."
            path = page.parent / kind.split()[1]
            if path.stem.endswith("_pool"):  # Its workers must be able to import it.
                shell(f"python {shlex.quote(str(path))}")
            elif page.name != "extending.md":  # algorithms/test_protocol.py runs and checks those.
                runpy.run_path(str(path))


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebook(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    shown = pictures_in(notebook)
    assert shown and path.stat().st_size < 200_000, "Save it with `make notebooks`."
    nbclient.NotebookClient(notebook, timeout=200).execute()
    assert pictures_in(notebook) == shown


def pictures_in(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


DOCSTRINGS = sorted(
    path for path in (ROOT / "jaxga").rglob("*.py") if ">>> " in path.read_text("utf-8")
)


@pytest.mark.parametrize("path", DOCSTRINGS, ids=lambda path: path.stem)
def test_the_examples_in_docstrings(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, tried = doctest.testmod(module)
    assert tried and not failed
