import gc
import os
import shutil
from pathlib import Path

import compilation  # isort: skip (it must come before anything that starts JAX)

import jax
import pandas as pd
import pytest

from mixzoo.data import load

pytest_plugins = ["rotation"]

# For chain_method="parallel". It must be set before JAX first computes.
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture(autouse=True)
def compiler(request):
    marks = {mark.name for mark in request.node.iter_markers()}
    compilation.optimise("slow" in marks and "unoptimised" not in marks)
    yield
    compilation.free_code_if_need_be()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        item.add_marker(pytest.mark.xdist_group(compilation.group_of(item)))


def pytest_collection_finish():
    """Tracing makes millions of objects, and each full collection would go over every module."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 50, 20)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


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


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver, driver.chromium.launch(executable_path=program) as browser:
        yield browser
