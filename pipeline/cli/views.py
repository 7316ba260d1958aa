"""Records and plans as text."""

from typing import Any

from ..sizes import format_bytes
from .terminal import columns

Record = dict[str, Any]
_BASES = {
    "given": "as given",
    "psf_size": "from --psf-size",
    "stored": "from the unfinished run",
    "assumed": "an upper bound; the run finds it",
}
_LISTED_JOBS = 50


def run_summary(record: Record) -> str:
    psf, frames = record["psf"], len(record["psf"]["frames"])
    blur = f"{psf['size']} px PSF" if psf["patches"] == 1 else f"field of {psf['patches']} PSFs"
    return (
        f"Wrote {record['output']} in {record['seconds']:.1f} s "
        f"({record['graph']['name']}, {_count(frames, 'frame')}, {blur})."
    )


def plan_text(plan: Record) -> str:
    channels, rows, width = plan["shape"]
    tiling, memory, workers = plan["tiling"], plan["memory"], plan["workers"]
    stages = [
        (
            stage["table"],
            stage["stage"],
            _count(stage["tasks"], "task") if stage["tasks"] else "1 task per patch",
            "from " * bool(stage["inputs"]) + ", ".join(stage["inputs"].values()),
        )
        for stage in plan["stages"]
    ]
    facts = {
        "Input": f"{_count(len(plan['frames']), 'frame')}, {width:,} × {rows:,} px, "
        f"{_count(channels, 'channel')}, {plan['dtype']}",
        "PSF": f"{plan['psf']['size']} px, {_BASES[plan['psf']['basis']]}",
        "Tiles": f"{tiling['tiles']:,} of {tiling['tile'][1]} × {tiling['tile'][0]} px, "
        f"with a halo of {tiling['halo']} px",
        "Tasks": f"at least {plan['tasks']:,}",
        "Workers": f"{workers['processes']} × {_count(workers['threads'], 'thread')}",
        "Memory": f"peak {format_bytes(memory['peak'])} per worker process, of "
        f"{format_bytes(memory['limit'])}; {format_bytes(memory['per_tile'])} per tile",
        "Disk": f"at most {format_bytes(plan['disk'])}"
        + ("; the run can be resumed" if plan["resumable"] else ""),
    }
    return f"Graph {plan['graph']['name']}\n{columns(stages, '  ')}\n\n{columns(facts.items())}"


def batch_text(summary: Record, failures_only: bool) -> str:
    """A line for each job; of a long batch, only for those that failed."""
    every = not failures_only and len(summary["jobs"]) <= _LISTED_JOBS
    rows = [
        (job["name"], job["state"], f"{job['seconds']:.1f} s", job["reason"] or "")
        for job in summary["jobs"]
        if every or job["state"] == "failed"
    ]
    counts = ", ".join(f"{count:,} {state}" for state, count in summary["counts"].items())
    return f"{columns(rows)}\n{counts} in {summary['seconds']:.1f} s.".lstrip("\n")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
