"""Run notebook.md in a real Jupyter kernel, check what it shows, and take its screenshot again.

It needs nbclient and ipykernel, and for the screenshot nbconvert and Chromium.
"""

import os
import subprocess
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from run import HERE, blocks, followed

CHECKS = """
from unsmear.pipeline.demo.running import psnr

truth = np.asarray(Image.open("truth.png"))
before, after = (psnr(*(np.moveaxis(a, -1, 0) for a in (p, truth))) for p in (shaken, sharp))
assert after > before + 3, (before, after)
assert np.array_equal(tries[0], shaken) and isinstance(result, da.Array)
print(f"{before:.1f} dB, restored to {after:.1f} dB")
"""


class Recorder(NotebookClient):
    """Keeps each state of each cell's progress bars, which erase themselves at the end."""

    def process_message(self, message, cell, number):
        html = message["content"].get("data", {}).get("text/html", "")
        if "<progress" in html:
            cell.metadata.setdefault("bars", []).append(html)
        return super().process_message(message, cell, number)


def executed(folder: Path) -> nbformat.NotebookNode:
    sources = [text.strip() for kind, text in blocks("notebook") if kind == "python"]
    cells = [nbformat.v4.new_code_cell(source) for source in (*sources, CHECKS)]
    notebook = nbformat.v4.new_notebook(cells=cells)
    return Recorder(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()


def check(notebook: nbformat.NotebookNode) -> None:
    first, strengths, lazy, scores = notebook.cells
    shown = [output for output in first.outputs if output.output_type == "display_data"]
    assert len(shown) == 1 and not shown[0].data["text/html"], "one bar, erased at the end"
    assert any("Measuring the noise and the blur, about" in bar for bar in first.metadata.bars)
    assert "bars" not in strengths.metadata and "image/png" in strengths.outputs[-1].data
    assert any(output.get("text", "").startswith("note: ") for output in lazy.outputs)
    print("notebook.md:", scores.outputs[0].text, end="")


def screenshot(notebook: nbformat.NotebookNode, folder: Path) -> None:
    """The first call with its bar as it stood halfway, and the strengths."""
    from nbconvert import HTMLExporter

    first, strengths, *_ = notebook.cells
    halfway = {"text/html": first.metadata.bars[len(first.metadata.bars) // 2]}
    running = nbformat.v4.new_code_cell(first.source.splitlines()[-1])
    running.outputs = [nbformat.v4.new_output("display_data", halfway)]
    offline = dict.fromkeys(["mathjax_url", "require_js_url", "mermaid_js_url"], "")
    page, _ = HTMLExporter(**offline).from_notebook_node(
        nbformat.v4.new_notebook(cells=[running, strengths])
    )
    (folder / "page.html").write_text(page, encoding="utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --hide-scrollbars"
    )
    flags += " --disable-background-networking --disable-component-update --window-size=900,400"
    flags += " --no-sandbox" * (os.geteuid() == 0)  # Chromium does not start as root otherwise
    subprocess.run(
        [
            "chromium",
            *flags.split(),
            "--user-data-dir=profile",
            "--screenshot=shot.png",
            "page.html",
        ],
        cwd=folder,
        check=True,
        capture_output=True,
    )
    Image.open(folder / "shot.png").crop((0, 0, 900, 290)).save(HERE / "notebook.webp", quality=85)


if __name__ == "__main__":
    with followed("notebook", __doc__) as (folder, only_check):
        notebook = executed(folder)
        check(notebook)
        if not only_check:
            screenshot(notebook, folder)
