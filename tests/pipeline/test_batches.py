import csv
import json
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
import toys
from dask.system import CPU_COUNT
from unsmear.pipeline import InputError, batch, open_store
from unsmear.pipeline.batches import entries, side_by_side

LIST = "name,frames,psf_size,image.gain\ncafé,in/a.tif,5,0.5\npair,in/a.tif|in/b.tif,,\n"
TOML = """\
psf_size = 3

[[job]]
name = "café"
frames = "in/a.tif"
psf_size = 5
set.image.gain = 0.5

[[job]]
name = "pair"
frames = ["in/a.tif", "in/b.tif"]
"""


# Notes the process of each tile. The picture that is 33 rows high ends its own, or its parent.
FORKING = """
import os, signal, sys, time, toys
from unsmear.pipeline import cli
from unsmear.pipeline.run import budget
victim, convolve = sys.argv.pop(1), toys.ndimage.convolve
def noted(pixels, kernel):
    open(f"process-{pixels.shape[1]}-{os.getpid()}", "w").close()
    if pixels.shape[1] == 33:
        os.kill({"child": os.getpid(), "parent": os.getppid()}[victim], signal.SIGKILL)
        time.sleep(100)
    return convolve(pixels, kernel)
toys.ndimage.convolve, budget._SMALL_PIXELS = noted, 70 * 90
cli.main()
"""
forking = pytest.mark.skipif(CPU_COUNT < 2 or sys.platform != "linux", reason="needs two forks")


@pytest.fixture(autouse=True)
def _never_fork_the_test_process(monkeypatch):
    """Whether it could would depend on which tests ran before; forking has tests of its own."""
    monkeypatch.setattr(side_by_side, "can_fork", lambda: False)


@pytest.fixture
def scans(desk):
    return {name: toys.write_scan(Path(f"in/{name}.tif"), seed=ord(name)) for name in "ab"}


def states(summary):
    return {job["name"]: job["state"] for job in summary["jobs"]}


def run(jobs="in", **options):
    return batch(jobs, "out", **{"graph": "toy.toml"} | options)


def test_subfolders_and_loose_pictures_are_jobs_and_a_bad_one_stops_no_other(scans, command):
    for name in ("pair/1.tif", "pair/2.tif", "b.TIFF", ".hidden/1.tif"):
        toys.write_scan(Path("in", name))
    Path("in/broken.png").write_bytes(b"no picture")
    Path("in/notes.txt").write_text("not a job")
    ending = command("batch", "in", "-o", "in/results", "--graph", "toy.toml", "--json", "--report")
    summary = json.loads(ending.out)
    assert ending.status == 1
    done = dict.fromkeys(["a", "b.tif", "b.TIFF", "pair"], "done")
    assert states(summary) == done | {"broken": "failed"}
    assert summary == json.loads(Path("in/results/summary.json").read_text())
    assert "broken.png" in ending.err
    assert "4 done, 0 skipped, 1 failed" in ending.err
    assert abs(tifffile.imread("in/results/a.tif") - toys.smoothed(scans["a"])).max() < 0.6
    assert 'href="./reports/pair.html"' in Path("in/results/index.html").read_text(encoding="utf-8")
    again = batch("in", "in/results", graph="toy.toml")
    assert again["counts"] == {"done": 0, "skipped": 4, "failed": 1}


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_a_second_run_does_only_what_is_missing_failed_or_changed(scans, suffix):
    toys.write_scan(Path("in/c.tif"))
    Path("in/d.tif").write_bytes(b"cut off")
    run(format=suffix)
    Path(f"out/a.{suffix}").rename("elsewhere")
    changed = toys.write_scan(Path("in/b.tif"), seed=9)
    toys.write_scan(Path("in/d.tif"))
    assert states(run(format=suffix)) == {"a": "done", "b": "done", "c": "skipped", "d": "done"}
    result = open_store("out/b.zarr")["image"] if suffix == "zarr" else tifffile.imread("out/b.tif")
    assert abs(result - toys.smoothed(changed)).max() < 0.6
    assert run(format=suffix, overwrite=True)["counts"]["skipped"] == 4
    assert run(format=suffix, overrides={"image.gain": 0.5})["counts"]["done"] == 4


def test_an_upgrade_redoes_no_job_and_another_tile_does(scans, upgrade):
    run(graph="toy")
    upgrade()
    assert run(graph="toy")["counts"]["skipped"] == 2
    assert run(graph="toy", tile=32)["counts"]["done"] == 2


def test_a_failed_change_is_not_taken_for_done(scans):
    run()
    assert run(overrides={"patches.count": 0})["counts"]["failed"] == 2
    assert run(overrides={"patches.count": 0})["counts"]["failed"] == 2


def test_files_that_the_batch_did_not_write_are_spared(scans):
    assert run(overrides={"patches.count": 0})["counts"]["failed"] == 2
    Path("out/a.tif").write_text("mine")
    for _ in range(2):
        assert "overwrite=True" in run()["jobs"][0]["reason"]
    assert Path("out/a.tif").read_text() == "mine"
    assert states(run(overwrite=True)) == {"a": "done", "b": "skipped"}
    Path("other").mkdir()
    Path("other/summary.csv").write_text("mine")
    with pytest.raises(InputError, match=r"summary.csv: exists"):
        batch("in", "other")
    with pytest.raises(InputError, match="results need another folder"):
        batch("in", "in")


def test_no_job_writes_over_the_input_of_another(scans):
    Path("jobs.csv").write_text("name,frames\nb,in/a.tif\nc,in/b.tif\n")
    summary = batch("jobs.csv", "in", graph="toy.toml", overwrite=True)
    assert states(summary) == {"b": "failed", "c": "done"}
    assert np.array_equal(tifffile.imread("in/b.tif"), scans["b"])


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("plain.csv", LIST.encode()),
        ("mark.CSV", LIST.encode("utf-8-sig")),
        ("unicode.txt", LIST.replace(",", "\t").replace("\n", "\r\n").encode("utf-16")),
        ("semicolons.csv", f"sep=;\n{LIST.replace(',', ';').replace('0.5', '0,5')}".encode()),
        ("title.csv", f"Scans, 3 May,,\n,,,\n\n{LIST},,,\n \n".encode()),
        ("case.csv", LIST.replace("name,frames,psf_size", "Name , FRAMES,PSF size").encode()),
        ("windows.csv", LIST.replace("/", "\\").replace(",5,", ",5.0,").encode()),
        ("pattern.csv", LIST.replace("in/a.tif|in/b.tif", "in/*.tif").encode()),
        (
            "columns.csv",
            "Notes,job,frame 1,frame 2,set\nfine,café,in/a.tif,,image.gain=0.5|rough.psf_size=5\n"
            ",pair,in/a.tif,in/b.tif\n".encode(),
        ),
        ("plain.toml", TOML.encode()),
        ("windows.toml", TOML.replace("\n", "\r\n").replace("job", "Job").encode("utf-16")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_list_means_the_same_however_it_was_saved(scans, name, data):
    Path(name).write_bytes(data)
    summary = run(name)
    assert states(summary) == {"café": "done", "pair": "done"}
    assert [len(job["frames"]) for job in summary["jobs"]] == [1, 2]
    assert abs(tifffile.imread("out/café.tif") - toys.smoothed(scans["a"], 5) / 2).max() < 0.6
    assert abs(tifffile.imread("out/pair.tif") - toys.smoothed(scans["a"])).max() < 0.6


@pytest.mark.parametrize(("page", "stem"), [(1252, "crème"), (1251, "проба"), (932, "試料表")])
def test_a_list_is_read_in_the_code_page_under_which_its_paths_exist(scans, caplog, page, stem):
    Path("in/a.tif").rename(f"in/{stem}.tif")
    Path("jobs.csv").write_bytes(f"frames\r\nin/{stem}.tif\r\n".encode(f"cp{page}"))
    with caplog.at_level("INFO", "unsmear"):
        assert states(run("jobs.csv")) == {stem: "done"}
    assert f"code page {page}" in caplog.text


def test_paths_in_a_list_start_from_its_folder(scans):
    Path("in/jobs.csv").write_text("frames,graph,format\na.tif,../toy.toml,PNG\n")
    assert batch("in/jobs.csv", "out")["jobs"][0]["output"] == "a.png"


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("jobs.csv", b"a.tif,b.tif\n", 'no header with a column "frames"'),
        ("jobs.csv", b"frames,psf_sise\n", 'no column "psf_sise". Did you mean "psf_size"'),
        ("jobs.csv", b"frames,name,Name\n", 'the column "Name" twice'),
        ("jobs.csv", b"frames\n\n", "holds no jobs"),
        ("jobs.csv", b"frames\n" + b"a.tif\n" * 51, "more jobs than the limit"),
        ("jobs.csv", b"frames\n" + b"a," * 2000, "line 2: has more columns than the limit"),
        ("jobs.csv", b"frames" + b",a" * 1100, "line 1: has more columns than the limit"),
        ("jobs.csv", b'frames\n"' + b"a" * 200_000, "line 2: field larger"),
        ("jobs.csv", LIST.encode("cp1252"), "do not tell which code page"),
        ("jobs.xlsx", b"PK", "saved as .csv or .toml"),
        ("jobs.toml", b"[job]\nframes = 'a.tif'", r"starts with \[\[job\]\]"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_list_that_cannot_be_read_is_refused_whole(desk, monkeypatch, name, data, message):
    monkeypatch.setattr(entries, "MAX_JOBS", 50)
    Path(name).write_bytes(data)
    with pytest.raises(InputError, match=message):
        run(name)
    assert not Path("out").exists()


def test_a_bad_row_fails_alone_and_no_name_leads_outside(scans, tmp_path):
    faults = {
        "../escape,in/a.tif": "cannot name a job",
        f"{tmp_path}/absolute,in/a.tif": "cannot name a job",
        "..\\escape,in/a.tif": "cannot name a job",
        "..,in/a.tif": "because it starts with a dot",
        "two\twords,in/a.tif": r"because it has '\t' in it",
        "1/3/2024,in/a.tif": "because it has '/' in it",
        f"{'n' * 300},in/a.tif": "limit of 200 bytes",
        "GOOD,in/b.tif": "an earlier job is named",
        'thousand,in/a.tif,5,"1,500"': "cannot be '1,500'",
        "empty,": "has no frames",
        "size,in/a.tif,1.000": 'whole number, not "1.000"',
        "comma,in/a.tif,5,6,7": "more cells than the header",
        "lost,in/lost.tif": "lost.tif",
    }
    Path("jobs.csv").write_text(
        "\n".join(["name,frames,psf_size,image.gain", "good,in/a.tif", *faults])
    )
    before = set(tmp_path.iterdir())
    good, *bad = run("jobs.csv")["jobs"]
    assert good["state"] == "done"
    for job, reason in zip(bad, faults.values(), strict=True):
        assert (job["state"], reason in job["reason"]) == ("failed", True), job
    assert "line 3" in bad[0]["reason"]
    assert set(tmp_path.iterdir()) - before == {tmp_path / "out"}


def test_names_stay_text_in_the_spreadsheet(scans):
    Path("jobs.csv").write_text("name,frames\n=1+2,in/a.tif\n@SUM(A1),in/lost.tif\n")
    run("jobs.csv")
    with Path("out/summary.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["name"], row["output"]) for row in rows] == [
        ("'=1+2", "'=1+2.tif"),
        ("'@SUM(A1)", ""),
    ]


@pytest.mark.skipif(CPU_COUNT < 2, reason="needs two cores")
def test_jobs_run_side_by_side_and_few_are_in_flight(desk, monkeypatch):
    for number in range(12):
        toys.write_scan(Path(f"in/{number}.tif"))
    meeting, flying, most, attempt = threading.Barrier(2), set(), [], side_by_side.attempt

    def counted(entry, *rest):
        flying.add(entry.name)
        most.append(len(flying))
        outcome = attempt(entry, *rest)
        flying.remove(entry.name)
        return outcome

    monkeypatch.setattr(side_by_side, "attempt", counted)
    monkeypatch.setattr(toys, "spy", lambda event, *_: event == "tile" and meeting.wait(30))
    assert run(workers=2)["counts"]["done"] == 12
    assert max(most) <= 4


def forking_batch(victim):
    for number in range(8):
        toys.write_scan(Path(f"in/{number}.tif"), (33, 90) if number == 2 else (70, 90), number)
    toys.write_scan(Path("in/large.tif"), (100, 90))
    words = "batch", "in", "-o", "out", "--graph", "toy.toml", "--workers", 2, "--json"
    parent = toys.python("-c", FORKING, victim, *words, stdout=subprocess.PIPE)
    return parent, parent.communicate(timeout=90)[0]


def processes_of(rows):
    return {int(file.name.split("-")[2]) for file in Path().glob(f"process-{rows}-*")}


@forking
def test_small_jobs_get_processes_and_one_that_dies_stops_no_batch(desk):
    parent, out = forking_batch("child")
    found = states(json.loads(out))
    assert (parent.returncode, found["2"], found["large"]) == (1, "failed", "done")
    assert list(found.values()).count("done") == 8
    assert len((processes_of(70) | processes_of(33)) - {parent.pid}) == 2
    assert processes_of(100) == {parent.pid}
    assert run()["counts"]["failed"] == 0
    for number in (0, 7):
        expected = toys.smoothed(toys.picture(seed=number))
        assert abs(tifffile.imread(f"out/{number}.tif") - expected).max() < 0.6


@forking
def test_a_killed_batch_leaves_no_process_and_continues(desk):
    parent, _ = forking_batch("parent")  # its output ends only when all its children have
    assert parent.returncode == -9
    counts = run()["counts"]
    assert (counts["failed"], counts["skipped"] >= 1) == (0, True)


def test_a_heading_that_resembles_a_newer_option_is_only_warned_of(desk, caplog):
    Path("jobs.csv").write_text("frames,cleared,strenght\nscan.tif,yes,1\n")
    assert batch("jobs.csv", "done", graph="toy.toml")["counts"]["done"] == 1
    assert 'is ignored. Did you mean "strength"?' in caplog.text


def test_series_in_one_file_are_skipped_redone_and_spared_like_any_result(desk):
    def state(**options):
        given = {"each": "series", "format": "ome.tif", "graph": "toy.toml", "workers": 1}
        return batch("plates", "done", **given | options)["jobs"][0]["state"]

    Path("plates").mkdir()
    with tifffile.TiffWriter("plates/two.ome.tif") as file:
        file.write(desk)
        file.write(desk.T)
    assert [state(), state(), state(dtype="float32")] == ["done", "skipped", "done"]
    assert tifffile.imread("done/two.ome.tif").dtype == "float32"
    Path("done/.unsmear/two.ome.tif.json").unlink()
    assert state() == "failed"
