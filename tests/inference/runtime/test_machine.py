"""The machine's limits, and Numba's cache when it fails."""

import os
import shutil
from pathlib import Path

import pytest
from zoo import run_python

from mixzoo.inference.runtime import cgroups, cores, memory

ROOT = Path(__file__).parents[3]


@pytest.fixture
def limited(tmp_path, monkeypatch):
    def limited(memberships, files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        (tmp_path / "memberships").write_text(memberships)
        monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
        monkeypatch.setattr(cgroups, "_MEMBERSHIPS", tmp_path / "memberships")

    return limited


def test_a_limit_on_a_group_above_the_processs_own_binds(limited):
    limits = {"job/memory.max": 2**30, "job/cpu.max": "50000 100000"}
    unlimited = {"job/step/memory.max": "max", "job/step/cpu.max": "max 100000"}
    limited("0::/job/step\n", limits | unlimited)
    assert (memory.total(), cores.num_cores()) == (2**30, 1)


def test_the_first_version_of_cgroups_is_read_too(limited):
    files = {
        "memory/job/memory.limit_in_bytes": 2**29,
        "cpu,cpuacct/job/cpu.cfs_quota_us": 100_000,
        "cpu,cpuacct/job/cpu.cfs_period_us": 100_000,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100_000,
    }
    limited("5:memory:/job\n3:cpu,cpuacct:/job\n", files)
    assert (memory.total(), cores.num_cores()) == (2**29, 1)


def test_the_memory_is_known_without_the_calls_that_windows_lacks(limited, monkeypatch):
    limited("", {})
    known = memory.total()
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.total() == known != 16 * 2**30


KERNEL = """
from .numba_cache import compiled
from .formula import twice

@compiled
def kernel(x):
    return twice(x)
"""
FORMULA = """
from numba.extending import register_jitable

@register_jitable
def twice(x):
    return {} * x
"""


@pytest.mark.slow
def test_numbas_cache_follows_other_files_and_survives_damage(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    for name in ("numba_cache.py", "progress.py"):
        shutil.copy(ROOT / "inference/runtime" / name, package)
    (package / "kernel.py").write_text(KERNEL)

    def result_and_hits(before=""):
        script = "from package.kernel import kernel\n" + before
        script += "\nprint(kernel(1), len(kernel.stats.cache_hits))"
        return run_python(script, cwd=tmp_path, PYTHONDONTWRITEBYTECODE="1").strip()

    (package / "formula.py").write_text(FORMULA.format(3))
    assert [result_and_hits(), result_and_hits()] == ["3 0", "3 1"]
    (package / "formula.py").write_text(FORMULA.format(2))
    assert result_and_hits() == "2 0"
    for suffix in ("nbi", "nbc"):
        for path in package.rglob(f"*.{suffix}"):
            path.write_bytes(path.read_bytes()[:40])
        assert [result_and_hits(), result_and_hits()] == ["2 0", "2 1"]
    shutil.rmtree(package / "__pycache__")
    blocked = "import os; os.rmdir('package/__pycache__'); open('package/__pycache__', 'w')"
    assert result_and_hits(blocked) == "2 0"
