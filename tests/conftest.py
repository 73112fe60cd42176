import os

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxloop.methods.auto import costs, rules

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    """The default tests spend their time compiling, so they skip XLA's optimizer."""
    if config.option.markexpr == "not slow":
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        jax.config.update("jax_disable_most_optimizations", True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs all tests of a module, which then compile their programs only once."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.module.__name__))


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


def turn_off_the_disk_cache():
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Each compiled program maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()
    turn_off_the_disk_cache()  # a command turns it on, which must not reach the next module


@pytest.fixture
def no_cache_afterwards():
    yield
    turn_off_the_disk_cache()


@pytest.fixture(scope="module")
def accelerator():
    """For a whole module, the CPU runs the programs that a GPU would get."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=[64, 32])
def bits(request):
    if request.param == 32:
        request.getfixturevalue("float32")
    return request.param


@pytest.fixture
def compilations():
    """A list that grows by one with each compilation."""
    seen, active = [], [True]

    def listen(event, duration, **_):
        if active and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    active.clear()


@pytest.fixture
def always_samples(monkeypatch):
    """The default samples graphs that are small enough for an exact answer."""
    monkeypatch.setattr(costs, "needs_sampling", lambda graph: True)
    monkeypatch.setattr(rules, "exact_fits", lambda graph: False)


@pytest.fixture
def contracts_first(monkeypatch):
    """A lattice that enumeration can check takes the routes of a wide one."""
    monkeypatch.setattr(costs, "_INSTANT_COST", 0)
    monkeypatch.setattr(costs, "_NARROW", 0)
