"""Most of the tests' time goes to compiling, so they compile as little and as quickly as can be.

The settings are in the environment, where the processes that tests start find them too.
"""

import ctypes
import gc
import os
import re
import sys
import zlib
from importlib.metadata import version
from pathlib import Path

_CACHE = Path(sys.prefix) / ".compiled-for-tests"
_PROCESS = Path("/proc/self")
_MOST_MAPS = 40_000  # Linux ends a process at 65,530
_NUM_WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
_most_bytes = 2.8e9

_GROUPS = {
    "faithful": r"cli/|diagnostics/test_(checks|plots|report|selection)"
    r"|test_(result|resuming|containers|neighbours)",
    "collapsed": r"mixtures/test_(exactness|infinite)|test_matrix",
    "topics": r"topics/",
    "families": r"models/",
}

_SETTINGS = {
    "JAX_COMPILATION_CACHE_DIR": str(_CACHE),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.03",
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS": "false",
    "OPENBLAS_NUM_THREADS": "1",  # its idle threads would spin on the other workers' cores
}
VARIABLES = ("XLA_FLAGS", "JAX_DISABLE_MOST_OPTIMIZATIONS", *_SETTINGS)
"""These are set for the tests, and a user's environment has none of them."""

_flags = [
    "--xla_backend_optimization_level=1",  # runs about as fast as the default level
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",  # the workers already fill the cores
    # A loop over small arrays becomes one kernel, where each of its operations would be dispatched.
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000",
]
if tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 11):  # later ones have no such flag
    _flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_flags, os.environ.get("XLA_FLAGS", "")]).strip()
for name, value in _SETTINGS.items():
    os.environ.setdefault(name, value)

import jax  # noqa: E402


def optimise(wanted):
    """Unoptimised code compiles in half the time, and runs up to several times as long."""
    jax.config.update("jax_disable_most_optimizations", not wanted)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not wanted)


def group_of(item):
    """Tests that compile the same kernels share a worker, which then traces each only once."""
    path = item.path.relative_to(Path(__file__).parent).as_posix()
    if item.get_closest_marker("slow"):  # its first parameter is usually the model
        first = item.name.partition("[")[2].partition("-")[0]
        return f"{item.path.stem}-{zlib.crc32(first.encode() or item.name.encode())}"
    return next((name for name, files in _GROUPS.items() if re.search(files, path)), path)


def _resident_bytes():
    return int((_PROCESS / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def free_code_if_need_be():
    """Each compiled kernel holds memory, and memory maps. What is freed must be traced again."""
    from mixzoo.inference.runtime import memory  # not for the process that only starts workers

    global _most_bytes
    if not _PROCESS.exists():
        return
    _most_bytes = max(_most_bytes, 0.4 * memory.total() / _NUM_WORKERS)
    num_maps = (_PROCESS / "maps").read_bytes().count(b"\n")
    if _resident_bytes() > _most_bytes or num_maps > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # glibc would keep it all
        _most_bytes = max(_most_bytes, _resident_bytes() + 0.5e9)
