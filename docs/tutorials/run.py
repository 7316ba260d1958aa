"""Run the tutorials as they are written, check what they say, and make their pictures again.

The `unsmear` that runs is the one installed for this Python. Every `sh` and `python` block of a
page is run in order, in an empty folder. Every line of a `text` block must have been printed, but
for its numbers and for what `…` stands for. Every result must gain on its input.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Container, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import figures

HERE = Path(__file__).parent
TUTORIALS = "photograph", "slide", "stack", "batch"
NUMBER = r"\d+(?:[.,]\d+)*"


def blocks(name: str) -> list[tuple[str, str]]:
    page = (HERE / f"{name}.md").read_text(encoding="utf-8")
    return re.findall(r"^```(\w+)\n(.*?)^```$", page, re.M | re.S)


def printed_by(name: str, folder: Path, languages: Container[str] = ("sh", "python")) -> str:
    forms = {"sh": "{}", "python": "python - <<'END'\n{}END\n"}
    script = "".join(forms[kind].format(text) for kind, text in blocks(name) if kind in languages)
    settings = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "XDG_CACHE_HOME": str(folder / "cache"),
        "DASK_UNSMEAR__WAIT__WORKERS": "5m",  # or workers that never start would take a day to fail
    }
    log = folder / f"{name}.log"
    with log.open("w") as stream:
        shell = subprocess.Popen(
            ["bash", "-e", "-c", script],
            cwd=folder,
            env=os.environ | settings,
            stdout=stream,
            stderr=stream,
            process_group=0,
        )
        try:
            status = shell.wait()
        finally:
            with suppress(ProcessLookupError):  # a cluster that a failed tutorial left running
                os.killpg(shell.pid, signal.SIGKILL)
    printed = log.read_text(encoding="utf-8")
    if status:
        sys.exit(f"{printed}\n{name}.md: a command ended with the status {status}.")
    return printed


@contextmanager
def followed(name: str, description: str) -> Iterator[tuple[Path, bool]]:
    """For a page whose Python needs a kernel or a window: its folder, and the flag `--check`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--check", action="store_true", help="Leave the screenshot as it is.")
    only_check = parser.parse_args().check
    with tempfile.TemporaryDirectory() as temporary:
        os.environ["XDG_CACHE_HOME"] = os.environ["XDG_CONFIG_HOME"] = temporary
        printed_by(name, Path(temporary), languages=["sh"])
        yield Path(temporary, name), only_check


def missing(shown: str, printed: str) -> list[str]:
    """The lines of `shown` that were not printed."""

    def plain(text: str) -> str:
        return " ".join(re.sub(NUMBER, "0", text).split())

    def pattern(line: str) -> str:
        return ".*".join(map(re.escape, plain(line).split("…")))

    return [line for line in shown.splitlines() if not re.search(pattern(line), plain(printed))]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the shell is ended too
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"Of {', '.join(TUTORIALS)}.")
    parser.add_argument("--check", action="store_true", help="Leave the pictures as they are.")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="Work in this folder, and keep it."
    )
    options, made, faults = parser.parse_args(), {}, []
    if unknown := set(options.names) - set(TUTORIALS):
        parser.error(f"there is no tutorial {unknown.pop()}")
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.keep or Path(temporary)).absolute()
        folder.mkdir(exist_ok=True)
        for name in options.names or TUTORIALS:
            printed = printed_by(name, folder)
            shown = "".join(text for kind, text in blocks(name) if kind == "text")
            faults += [f"{name}.md: not printed: {line}" for line in missing(shown, printed)]
            for figure in getattr(figures, name)(folder / name):
                print(f"{name}.md:", "; ".join(panel.title for panel in figure.panels), flush=True)
                if figure.least_gain and not figure.gain >= figure.least_gain:
                    faults.append(f"{name}.md: the gain is under {figure.least_gain} dB.")
                if figure.name and not options.check:
                    figures.save([figure.panels], HERE / f"{figure.name}.webp")
                    made[figure.name] = figure
    if {"photograph", "slide", "stack"} <= made.keys():
        figures.save(figures.overview(made), HERE / "overview.webp")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
