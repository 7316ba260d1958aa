"""Starting and ending the process."""

import gc
import os
import signal
import sys
from typing import NoReturn

from ..faults import explain
from .commands import app
from .terminal import say

INTERRUPTED = 130


def main() -> NoReturn:
    """Run the command line in a process of its own."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"  # tasks fill the cores; idle pools would only slow the start
    # The libraries' many long-lived objects would be searched for garbage again and again.
    gc.set_threshold(100_000)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = run_command(sys.argv[1:])
    if status == INTERRUPTED:
        sys.stderr.flush()
        os._exit(status)  # a normal exit would wait for tasks that may take minutes
    gc.freeze()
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
