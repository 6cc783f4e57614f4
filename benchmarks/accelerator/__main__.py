"""Run the parts that are named, or all, and write each one's table and profile into a folder."""

import argparse
import sys
import time
from pathlib import Path

from . import fits, passes, right
from .machine import description

PARTS = {"right": right.run, "passes": passes.run, "fits": fits.run}


def main() -> int:
    parser = argparse.ArgumentParser("make accelerator", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"There is no part {unknown[0]!r}. The parts are: {', '.join(PARTS)}.")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    machine = description()
    print(machine, flush=True)
    num_failed = 0
    for name in arguments.parts or PARTS:
        start = time.perf_counter()
        report = PARTS[name]()
        seconds = time.perf_counter() - start
        text = f"{report.table}\n\n{machine} This part took {seconds:.0f} s.\n"
        path = arguments.folder / f"{name}.md"
        path.write_text(text, "utf-8")
        if report.profile:
            path.with_name(f"{name}-profile.txt").write_text(f"{machine}\n\n{report.profile}\n")
        print(f"\n{text}It is written to {path}.\n", flush=True)
        num_failed += report.num_failed
    print(f"{num_failed} failed." if num_failed else "All passed.")
    return min(num_failed, 1)


if __name__ == "__main__":
    sys.exit(main())
