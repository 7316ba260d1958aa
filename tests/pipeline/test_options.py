"""An option means the same in Python, on the command line and in a job list."""

import inspect
from dataclasses import fields

import pytest
from unsmear import pipeline
from unsmear.pipeline.batches.entries import Defaults, read_entries
from unsmear.pipeline.inputs.job import Job
from unsmear.pipeline.options import OPTIONS


def test_every_option_reaches_the_job_or_the_machines():
    missing = OPTIONS.keys() - {field.name for field in fields(Job)}
    assert missing == {"workers", "memory", "client", "cluster"}


def test_python_shows_every_option_and_refuses_others():
    for name in OPTIONS:
        assert name in inspect.signature(pipeline.restore).parameters
        assert f"    {name}: " in pipeline.restore.__doc__
    with pytest.raises(TypeError, match="unexpected keyword argument 'psfsize'"):
        pipeline.restore("scan.tif", psfsize=5)
    with pytest.raises(TypeError, match="save_psf"):
        pipeline.batch("jobs", "out", save_psf="psf.tif")


def test_a_row_is_laid_over_the_options_of_the_batch(tmp_path):
    rows = "frames,psf-size,optics,share psf,region\na.tif,9,na=1.2,no,\n"
    (tmp_path / "jobs.csv").write_text(rows)
    common = {"optics": {"emission": 520}, "share_psf": True, "region": "0:8,0:8", "psf_size": 5}
    (entry,) = read_entries(
        tmp_path / "jobs.csv", Defaults(Job.from_arguments(common), tmp_path / "out")
    )
    job = entry.job
    assert (job.psf_size, job.share_psf, job.region) == (9, False, ((0, 8), (0, 8)))
    assert job.optics == {"emission": (520,), "aperture": (1.2,)}
