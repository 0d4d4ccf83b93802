import gc
import os

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import bohmjax as bj

FLAGS = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]  # The workers fill the cores.
if jax.__version_info__ < (0, 11):  # These still have XLA's older code generator, which compiles several times faster.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(FLAGS).strip()
gc.set_threshold(50_000)  # Tracing makes millions of small objects, and few of them are garbage.
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """The workers, and later runs, share what was compiled. `--cache-clear` empties it."""
    if jax.config.jax_compilation_cache_dir is None and hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir(f"xla-{jax.__version__}")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True)
def little_optimisation(request, monkeypatch):
    """Most tests spend their time compiling, and this halves it. So it does in the processes that they start."""
    is_plain = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", is_plain)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_plain))


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """The command keeps compiled programs there."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def wave():
    return bj.exact.paper_wave()


@pytest.fixture(scope="session")
def start(wave):
    """The paper's initial state."""
    return bj.init(wave, np.linspace(-8, 8, 52))


@pytest.fixture
def compilations():
    """Grows by one for each program that XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
