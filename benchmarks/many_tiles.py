"""A million tiles through one scheduler, with the tiles' work and their storage left out.

    python benchmarks/many_tiles.py [--tiles 1000000] [--tiles-per-task N]

The tasks, their blocks and the cluster's executor are those of a real run.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
from unsmear.graphs.final_pass import FinalPass, run_final_pass
from unsmear.graphs.graph import load_graph
from unsmear.graphs.statistics import TileStats
from unsmear.graphs.tiling import Tiling
from unsmear.pipeline.executors import open_machines
from unsmear.pipeline.outputs.store.levels import Level

SIDE = 1000
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Idle(FinalPass):
    def restore(self, index):
        return None, TileStats()


@dataclass(frozen=True)
class Nowhere:
    group: tuple[int, int]

    def kept(self, block):
        return None

    def writing(self, block, stats):
        return nullcontext(lambda index, pixels: None)


class Watch:
    """Prints the processes' memory at every tenth of the tiles."""

    def __init__(self, processes):
        self.processes, self.done = processes, 0

    def expect(self, label, tasks):
        self.step = max(tasks // 10, 1)
        print(f"{'tiles':>10}", *(f"{name + ' MB':>13}" for name in self.processes))

    def advance(self, label):
        self.done += 1
        if self.done % self.step == 0:
            sizes = (process.memory_info().rss / 1e6 for process in self.processes.values())
            print(f"{self.done:>10,}", *(f"{size:>13.0f}" for size in sizes), flush=True)


def cpu_seconds(process):
    return sum(process.cpu_times()[:2])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tiles", type=int, default=1_000_000)
    parser.add_argument("--tiles-per-task", type=int, help="default: as a store is sharded")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    tiling = Tiling((SIDE * math.isqrt(options.tiles),) * 2, (SIDE, SIDE))
    level = Level(None, None, "", 1, "uint16", tiling).sharded()
    if options.tiles_per_task:
        level = replace(level, group=(1, options.tiles_per_task))
    final = Idle(load_graph("known-psf").result, None, None, tiling, Nowhere(level.group))
    paths = [str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    with ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "scheduler.json")

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, "--scheduler-file", file, *LOOPBACK]
            process = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        processes = {"scheduler": start("scheduler", "--port", "0"), "client": psutil.Process()}
        for _ in range(options.workers):
            processes["worker"] = start("worker", "--nthreads", "1", "--no-nanny")
        machines = stack.enter_context(open_machines(client=file))
        machines.roster.client.wait_for_workers(options.workers)
        before = {name: cpu_seconds(process) for name, process in processes.items()}
        began = time.perf_counter()
        log, _ = run_final_pass(final, machines, Watch(processes))
        assert log.tasks == len(tiling)
        tasks, seconds = len(level.blocks), time.perf_counter() - began
        print(f"{len(tiling):,} tiles in {tasks:,} tasks took {seconds:.0f} s.")
        for name in ("scheduler", "client"):
            spent = cpu_seconds(processes[name]) - before[name]
            print(
                f"The {name} used {spent:.1f} s of CPU: {tasks / spent:,.0f} tasks, "
                f"or {len(tiling) / spent:,.0f} tiles, for each second."
            )


if __name__ == "__main__":
    import many_tiles  # by name, so that the workers find its classes

    many_tiles.main()
