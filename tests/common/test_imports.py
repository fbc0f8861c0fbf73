import gc
import re
import weakref

import pytest
from helpers import ROOT, finish, invoke, start

import jaxga


def test_imports_stay_light_and_change_no_setting():
    program = """
import gc, sys, jaxga._cli.main
assert "jax" not in sys.modules and "numpy" not in sys.modules
import jax
before = dict(jax.config.values)
jaxga.run, jaxga.problems.staircase, jaxga.load
assert "matplotlib" not in sys.modules
assert before.items() <= jax.config.values.items()
assert gc.isenabled() and not gc.get_freeze_count()
"""
    assert finish(start("-c", program)) == (0, "", "")
    assert jaxga.__version__ in invoke("--version").stdout


@pytest.mark.parametrize(("package", "name"), [(jaxga, "run"), (jaxga.problems, "onemax")])
def test_looking_up_a_name_again_leaves_garbage_to_be_collected(package, name):
    getattr(package, name)
    gc.collect()  # Now no collection is due that would age the cycle.
    cycle = type("Cycle", (), {})()
    cycle.itself = cycle
    alive = weakref.ref(cycle)
    del cycle
    getattr(package, name)
    gc.collect(1)  # This spares what has been marked as old.
    assert alive() is None


def test_no_private_name_of_jax_is_imported():
    """Ruff's rule SLF001 refuses the private attributes of any object."""
    private = re.compile(r"\bjax(lib)?(\.\w+)*\._[a-z]|from jax(lib)?\b.* import .*\b_[a-z]")
    assert private.search("from jax._src import core")
    assert [p for p in (ROOT / "jaxga").rglob("*.py") if private.search(p.read_text("utf-8"))] == []
