import contextlib
import gc
import os
import signal
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import pytest
from hypothesis import settings

from jaxga._kernels import for_platform


def be_strict():
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")


be_strict()
gc.set_threshold(50_000, 20, 20)  # Tracing makes so many objects that collecting them dominates.
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--platform", help="run this platform's code, such as a GPU's, on any device")


def pytest_configure(config):
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers share a GPU.
    # A shell's background job ignores Ctrl-C, and the tests that send it would never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The workers and their many subprocesses share their programs, but not the user's.
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXGA_CACHE_DIR"] = os.environ.get("JAXGA_TEST_CACHE_DIR", folder.name)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """With `but_first=True`, a mark `thorough` or `slow` spares a test's first case."""
    seen = set()
    for item in items:
        if item.function not in seen:
            seen.add(item.function)
            item.own_markers = [own for own in item.own_markers if not own.kwargs.get("but_first")]


@pytest.fixture(autouse=True, scope="session")
def chosen_platform(request):
    with for_platform(request.config.getoption("platform")):
        yield


@pytest.fixture(autouse=True)
def device(request):
    """A test runs on the default device, unless its mark `cpu` says that it is about the CPU."""
    with contextlib.ExitStack() as stack:
        if request.node.get_closest_marker("cpu"):
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
            stack.enter_context(for_platform(None))
        yield


@pytest.fixture
def lenient():
    """JAX's usual promotion rules, which optax and users' own code rely on."""
    jax.config.update("jax_numpy_rank_promotion", "allow")
    jax.config.update("jax_numpy_dtype_promotion", "standard")
    yield
    be_strict()


@pytest.fixture
def instances():
    if "JAXGA_INSTANCES" not in os.environ:
        pytest.skip("JAXGA_INSTANCES does not name a folder of the public problem files")
    return Path(os.environ["JAXGA_INSTANCES"])


@pytest.fixture
def compilations():
    """A list that grows by one for each program that is compiled, or comes from disk."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(params=["cpu", "gpu"])
def platform(request):
    """Run the CPU's code on the CPU, and then an accelerator's on the default device."""
    device = jax.devices("cpu")[0] if request.param == "cpu" else None
    with for_platform(request.param), jax.default_device(device):
        yield request.param


@pytest.fixture(params=[-2, 2])
def rough_division(request, monkeypatch):
    """Division as a GPU may do it: two units in the last place off."""
    exact = jax.lax.div

    def rough(a, b):
        found = exact(a, b)
        off = (found.view("int32") + request.param).view("float32")
        return jnp.where(jnp.isfinite(found) & (found != 0), off, found)

    monkeypatch.setattr(jax.lax, "div", rough)
    with for_platform("gpu"):
        yield
