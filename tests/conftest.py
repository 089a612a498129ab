import gc
import os
from importlib.metadata import version

# Compiling takes most of the suite's time, and these flags cut it to a third.
FAST_COMPILE = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    FAST_COMPILE += " --xla_cpu_use_fusion_emitters=false"
else:
    # Later versions abort on that flag. These two keep lone operations from the slow emitters.
    FAST_COMPILE += " --xla_disable_hlo_passes=fusion-wrapper"
    FAST_COMPILE += " --xla_backend_extra_options=xla_cpu_disable_tiled_emitter"
os.environ.setdefault("XLA_FLAGS", FAST_COMPILE)

# Tracing makes millions of small objects, and few of them are in cycles.
gc.set_threshold(100_000, 20, 100)

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Source locations only slow lowering down.
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """A process that keeps every compiled program runs out of memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def _as_within_solve():
    """For a test that calls the inner layers, which mix real and complex arrays on purpose."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def compilations():
    """A list that gains an item whenever XLA compiles."""
    seen = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
