"""Running a command and measuring it from outside, and the options that all scripts share."""

import argparse
import json
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

Part = Callable[[argparse.Namespace, Path], None]
PEER = Path(__file__).with_name("peer.py")


class CommandError(RuntimeError):
    """A command failed; the message is the end of what it printed."""


@dataclass
class Run:
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    resident_mb: float = 0.0
    """The peak of the command's own process, sampled every 50 ms."""
    private_mb: float = 0.0
    """The same without mapped files, such as libraries, where the system tells them apart."""
    printed: str = ""

    @property
    def record(self) -> Any:
        return json.loads(self.printed)

    @property
    def tile_seconds(self) -> float:
        """The final pass, summed over its tasks."""
        return float(self.record["stages"][-1]["seconds"])


def run(*words: object) -> Run:
    result, ended = Run(), threading.Event()
    cpu_before, start = _children_cpu_seconds(), time.perf_counter()
    pipe = subprocess.PIPE
    with subprocess.Popen(list(map(str, words)), stdout=pipe, stderr=pipe, text=True) as process:
        sampler = threading.Thread(target=_sample_memory, args=(process.pid, result, ended))
        sampler.start()
        try:
            result.printed, complaint = process.communicate()
        finally:
            ended.set()
    result.seconds = time.perf_counter() - start
    result.cpu_seconds = _children_cpu_seconds() - cpu_before
    sampler.join()
    if process.returncode:
        raise CommandError(complaint.strip()[-2000:] or f"exit status {process.returncode}")
    return result


def restore(*words: object) -> Run:
    return run("unsmear", "restore", *words, "--overwrite", "--json")


def parser_for(description: str | None, parts: Iterable[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if parts:
        parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    parser.add_argument("--seed", type=int, default=0, help="of the simulated blur and noise")
    return parser


def chosen(parser: argparse.ArgumentParser, asked: list[str], known: Iterable[str]) -> list[str]:
    names = list(known)
    for name in set(asked).difference(names):
        parser.error(f'there is no "{name}"; choose from {", ".join(names)}')
    return asked or names


def run_parts(parser: argparse.ArgumentParser, parts: Mapping[str, Part]) -> None:
    """Run each part that the command line names in a temporary folder of its own."""
    options = parser.parse_args()
    for name in chosen(parser, options.parts, parts):
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            parts[name](options, Path(folder))


def show(label: str, figures: str) -> None:
    print(f"  {label:32} {figures}", flush=True)


def _children_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _sample_memory(pid: int, result: Run, ended: threading.Event) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        while not ended.wait(0.05):
            memory = process.memory_info()
            private = memory.rss - getattr(memory, "shared", 0)
            result.resident_mb = max(result.resident_mb, memory.rss / 1e6)
            result.private_mb = max(result.private_mb, private / 1e6)
