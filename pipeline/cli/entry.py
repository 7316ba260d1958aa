"""Starting and ending the process."""

import ctypes
import gc
import os
import signal
import sys
from io import TextIOWrapper
from typing import NoReturn

from ..faults import explain
from .commands import app
from .terminal import say

INTERRUPTED = 130
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def main() -> NoReturn:
    """Run the command line in a process of its own."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"  # tasks fill the cores; idle pools would only slow the start
    _keep_freed_memory()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, TextIOWrapper):
        # What is redirected may become a graph file, and those are UTF-8 in any locale.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    status = run_command(sys.argv[1:])
    if status == INTERRUPTED:
        sys.stderr.flush()
        os._exit(status)  # a normal exit would wait for tasks that may take minutes
    gc.freeze()  # skips the last garbage collection
    sys.exit(status)


def run_command(arguments: list[str]) -> int:
    """Run a command and give its exit status. Only UNSMEAR_TRACEBACK=1 shows a traceback."""
    status = 0
    try:
        app(arguments, prog_name="unsmear")
    except SystemExit as ending:
        status = int(ending.code or 0)
    except KeyboardInterrupt:
        status = INTERRUPTED
    except Exception as error:
        if os.environ.get("UNSMEAR_TRACEBACK"):
            raise
        status, message = explain(error)
        say("error", message)
    if status == INTERRUPTED:
        say("interrupted", "the same command continues from what was stored.")
    return status


def _keep_freed_memory() -> None:
    """Let each tile reuse the last one's pages. glibc would return them, and fault them in anew."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
