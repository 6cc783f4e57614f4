import gc
import os
import zlib
from collections import defaultdict
from pathlib import Path

import jax
import pandas as pd
import pytest

from mixzoo.data import load

# For chain_method="parallel". It must be set before JAX first computes.
jax.config.update("jax_num_cpu_devices", 2)

# The tests spend most of their time compiling, and this saves a third. Later JAX has no such flag.
if jax.__version_info__ < (0, 11):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false".strip()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compile_quickly():
    """For runs so short that nearly all their time would go to the compiler's optimiser."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def faithful():
    return load("faithful")


@pytest.fixture(scope="session")
def reference():
    """Reads a reference data set, which is not part of the project."""
    folder = os.environ.get("MIXZOO_REFERENCE_DATA")
    if not folder:
        pytest.skip("MIXZOO_REFERENCE_DATA does not name the folder of reference data")
    return lambda name: pd.read_csv(Path(folder) / f"{name}.csv")


@pytest.fixture(autouse=True)
def free_compiled_code():
    """Each compiled kernel takes memory maps, and Linux ends a process at 65,530 of them."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """CI runs a fixed fifth of each slow test's cells, rounded up. The rest are `exhaustive`."""
    tests = defaultdict(list)
    for item in items:
        if item.get_closest_marker("slow") and not item.get_closest_marker("in_full"):
            tests[item.function].append(item)
    for cells in tests.values():
        cells.sort(key=lambda item: zlib.crc32(item.name.encode()))
        for item in cells[-(-len(cells) // 5) :]:
            item.add_marker("exhaustive")
