"""The machine's limits, and Numba's cache when it fails."""

import os
import shutil

import pytest
from zoo import run_python

from mixzoo.inference.runtime import cores, memory


@pytest.fixture
def limited(tmp_path, monkeypatch):
    def limited(memberships, files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        (tmp_path / "memberships").write_text(memberships)
        monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
        monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "memberships")

    return limited


def test_a_limit_on_a_group_above_the_processs_own_binds(limited):
    limited("0::/job/step\n", {"job/memory.max": 2**30, "job/step/memory.max": "max"})
    assert memory.total() == 2**30


def test_the_first_version_of_cgroups_is_read_too(limited):
    limited("5:memory:/job\n3:cpu,cpuacct:/job\n", {"memory/job/memory.limit_in_bytes": 2**29})
    assert memory.total() == 2**29


def test_the_cores_are_those_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0}, raising=False)
    assert cores.num_cores() == 1


def test_the_memory_is_known_without_the_calls_that_windows_lacks(limited, monkeypatch):
    limited("", {})
    known = memory.total()
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory.total() == known != 16 * 2**30


KERNEL = """
from mixzoo.inference.runtime.numba_cache import compiled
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
