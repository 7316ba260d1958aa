import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from unsmear.pipeline import restore
from unsmear.pipeline.batches.summary import Outcome
from unsmear.pipeline.formats.base.metadata import Metadata
from unsmear.pipeline.inputs.frames import open_frames
from unsmear.pipeline.report import write_index, write_report
from unsmear.pipeline.report.charts import convergence_charts
from unsmear.pipeline.report.comparison import compare
from unsmear.stages.model import Source
from unsmear.stages.model.ports import label_psfs

MARKUP = "<img src=x onerror=\"document.title='run'\"> & {{ 7*7 }} é"

# Opens a page in frames of two widths, moves its slider, and writes down what it finds.
HARNESS = """<body><pre></pre>
<iframe src="{page}" width="360"></iframe><iframe src="{page}" width="1300"></iframe>
<script>onload = () => {{
  const findings = [...document.querySelectorAll("iframe")].map(frame => {{
    const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
    for (const handle of all("input")) {{
      handle.value = 20;
      handle.dispatchEvent(new Event("input"));
    }}
    return {{
      title: page.title,
      text: page.body.innerText,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      broken: all("img").filter(image => !image.naturalWidth).length,
      clip: all(".before").map(image => frame.contentWindow.getComputedStyle(image).clipPath),
      zoom: all(".crop img").map(image => image.width / image.naturalWidth),
      placed: all(".field .kernel").length,
      curves: all("polyline").length,
      links: all("a").map(link => decodeURIComponent(link.pathname)),
    }};
  }});
  document.querySelector("pre").textContent = JSON.stringify(findings);
}}</script>"""


def seen_in_browser(page, profile):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed, so the page cannot be tried in a browser.")
    harness = page.with_name("harness.html")
    harness.write_text(HARNESS.format(page=page.name))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={profile}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, harness.as_uri()], capture_output=True, check=True, timeout=120
    )
    return json.loads(html.unescape(re.search("<pre>(.*)</pre>", shown.stdout.decode(), re.S)[1]))


def decoded(address):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The folder and result of a run whose file and channels have markup for names."""
    folder = tmp_path_factory.mktemp("run")
    sharp = np.kron(np.random.default_rng(0).random((2, 10, 14)), np.ones((8, 8)))
    frame = ndimage.convolve(sharp, np.eye(5)[None] / 5).astype("f4")
    path = folder / f"{MARKUP}.ome.tif"
    tifffile.imwrite(path, frame, metadata={"axes": "CYX", "Channel": {"Name": [MARKUP, "GFP"]}})
    return path, restore(
        path, psf=np.pad(np.eye(5), 3) + 0.1, report=folder / "report.html", workers=1
    )


def test_the_page_needs_no_other_file(run):
    page = run[0].with_name("report.html").read_text("utf-8")
    addresses = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert addresses and all(address.startswith("data:image/") for address in addresses)
    assert not re.search(r"url\(|@import|https?:", page)


def test_the_page_tells_every_stage_choice_and_message(run):
    page, record = run[0].with_name("report.html").read_text("utf-8"), run[1].attrs["record"]
    stages = record["stages"]
    choices = [f"{stage['table']}.{name}" for stage in stages for name in stage["choices"]]
    messages = record["notices"] + record["warnings"]
    assert choices and messages
    for words in (*choices, *messages, *(stage["stage"] for stage in stages)):
        assert words in html.unescape(page)


def test_the_report_works_in_a_browser_wide_and_narrow(run, tmp_path):
    path, result = run
    record = json.loads(json.dumps(result.attrs["record"])) | {"warnings": [MARKUP * 5]}
    record["stages"][0]["traces"] = {f"change, patch {k}": [1, 0.1, None, 0.01] for k in range(2)}
    centres = np.array([(y, x) for y in (20, 60) for x in (20, 55, 90)])
    field = label_psfs(np.ones((6, 1, 2, 5, 5)), centres)
    write_report(
        tmp_path / "a.html", record, open_frames([path]), Source.of(result["image"].values), field
    )
    for seen in seen_in_browser(tmp_path / "a.html", tmp_path / "profile"):
        assert seen["title"].startswith(MARKUP)
        assert MARKUP * 5 in seen["text"] and f"{MARKUP}, GFP" in seen["text"]
        assert (seen["overflow"], seen["broken"]) == (0, 0)
        assert seen["clip"] == ["inset(0px 80% 0px 0px)"]
        assert set(seen["zoom"]) == {1}
        assert (seen["placed"], seen["curves"]) == (6, 2)


def test_the_index_links_to_reports_and_puts_failures_first(tmp_path):
    report = tmp_path / "javascript:a #1?%é.html"
    report.touch()
    entries = [
        vars(Outcome("first", "done", 1.5, warnings=["a doubt"], report=report.name)),
        vars(Outcome(MARKUP, "failed", 0.1, reason="x" * 300, report="missing.html")),
    ]
    write_index(tmp_path / "index.html", entries)
    for seen in seen_in_browser(tmp_path / "index.html", tmp_path / "profile"):
        assert seen["links"] == [str(report)]
        assert (
            seen["text"].index(MARKUP) < seen["text"].index("first") < seen["text"].index("a doubt")
        )
        assert (seen["overflow"], seen["broken"]) == (0, 0)


def test_a_name_that_is_not_valid_text_does_not_stop_the_page(tmp_path):
    write_index(tmp_path / "index.html", [vars(Outcome(os.fsdecode(b"caf\xe9"), "done"))])
    assert "caf?" in (tmp_path / "index.html").read_text("utf-8")


def test_crops_show_the_detail_of_a_large_scan_pixel_for_pixel_in_little_memory():
    before = np.full((1, 6000, 9000), 100, "u1")
    before[0, 4200:4440, 600:840] = np.kron(np.indices((10, 10)).sum(0) % 2, np.full((24, 24), 200))
    after = before // 2
    tracemalloc.start()
    comparison = compare(Source.of(before), Source.of(after), Metadata())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * before.nbytes
    assert decoded(comparison.whole.after).shape == (1000, 1500)
    crop = comparison.crops[0]
    assert decoded(crop.before).max() == 200
    box = 0, slice(crop.top, crop.top + 320), slice(crop.left, crop.left + 320)
    assert (decoded(crop.before) == before[box]).all() and (decoded(crop.after) == after[box]).all()


@pytest.mark.parametrize("shape", [(1, 3, 5), (1, 5, 4000), (9, 30, 30)])
@pytest.mark.parametrize("fill", [0, np.nan, np.inf, -1e-12])
def test_any_picture_can_be_shown(shape, fill):
    source = Source.of(np.full(shape, fill, "f4"))
    assert decoded(compare(source, source, Metadata()).crops[0].after).shape[0] == shape[1]


def test_faint_measurements_are_stretched_alike_before_and_after():
    before = np.linspace(1e-12, 2e-12, 400).reshape(1, 20, 20)
    whole = compare(Source.of(before), Source.of(before - 0.5e-12), Metadata()).whole
    assert decoded(whole.before).max() == 255
    assert abs(int(decoded(whole.after).max()) - 128) <= 2


def test_a_steady_decay_is_a_straight_line_on_a_logarithmic_chart():
    (chart,) = convergence_charts(
        [{"table": "psf", "traces": {"change": [1, 0.1, 0.01], "none": []}}]
    )
    assert chart.curves[0].split()[1:] == ["0.00,0.00", "50.00,50.00", "100.00,100.00"]
