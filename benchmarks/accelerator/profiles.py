"""Where the time goes: to which kernels on the device, and to which functions on the host."""

import re
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import walk_stack
from typing import Any
from unittest import mock

import jax

from mixzoo.inference.runtime import compiling

_NUM_KERNELS = 14
_NUM_FUNCTIONS = 45
_INTERVAL = 0.02  # seconds between two looks at the stack
_INSTRUCTION = re.compile(r"%([\w.-]+) = (\(?\w+\[[\d,]*\]).*?op_name=\"([^\"]*)\"")


def kernels(take_steps: Callable[[], int]) -> str:
    """Each kernel's time and launches in a step, with its result and the operation behind it."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    programs = []
    find_program = compiling._Function._program

    def noting(*arguments: Any) -> Any:
        programs.append(find_program(*arguments))
        return programs[-1]

    watched = mock.patch.object(compiling._Function, "_program", noting)
    with tempfile.TemporaryDirectory() as folder:
        with watched, jax.profiler.trace(folder, profiler_options=options):
            num_steps = take_steps()
        [path] = Path(folder).rglob("*.xplane.pb")
        planes = list(jax.profiler.ProfileData.from_file(str(path)).planes)
    on_device = [plane for plane in planes if plane.name.startswith("/device:")]
    milliseconds: Counter[str] = Counter()
    launches: Counter[str] = Counter()
    for line in (line for plane in on_device or planes for line in plane.lines):
        for event in line.events:
            if on_device or "hlo_op" in dict(event.stats):
                milliseconds[event.name] += event.duration_ns / 1e6 / num_steps
                launches[event.name] += 1 / num_steps
    text = programs[-1].as_text() if programs else ""
    origins = {
        name.replace(".", "_"): f"{shape} {operation.rpartition('/')[2]}"
        for name, shape, operation in _INSTRUCTION.findall(text)
    }
    lines = [f"{milliseconds.total():9.3f} ms {launches.total():7.1f} launches in all"]
    for name, spent in milliseconds.most_common(_NUM_KERNELS):
        origin = origins.get(name.replace(".", "_"), "")
        lines.append(f"{spent:9.3f} ms {launches[name]:7.1f}  {name[:70]}  {origin}".rstrip())
    return "\n".join(lines)


@contextmanager
def functions(lines: list[str]) -> Iterator[None]:
    """Add to `lines` the seconds that this thread spends in our functions and all they call."""
    watched = threading.get_ident()
    seconds: Counter[str] = Counter()
    done = threading.Event()

    def watch() -> None:
        last = time.perf_counter()
        while not done.wait(_INTERVAL):
            frames = [frame for frame, _ in walk_stack(sys._current_frames()[watched])]
            names = {f"{one.f_globals.get('__name__')}.{one.f_code.co_qualname}" for one in frames}
            now = time.perf_counter()
            seconds.update({name: now - last for name in names if name.startswith("mixzoo.")})
            last = now

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    lines += [f"{spent:9.2f} s  {name}" for name, spent in seconds.most_common(_NUM_FUNCTIONS)]
