"""Records and plans as text."""

from typing import Any

from ..sizes import format_bytes
from .terminal import columns

Record = dict[str, Any]
_BASES = {
    "given": "as given",
    "optics": "from the optics",
    "psf_size": "from --psf-size",
    "stored": "from the unfinished run",
    "assumed": "an upper bound; the run finds it",
}
_LISTED_JOBS, _LISTED_FAULTS = 50, 20
_LISTED_CHANNELS = 8
_OPTICS = {
    "microscope": "{}",
    "transmitted": "transmitted light",
    "magnification": "{:g}×",
    "aperture": "NA {:g}",
    "immersion_index": "index {:g}",
    "excitation": "excitation {:g} nm",
    "emission": "emission {:g} nm",
    "pinhole": "pinhole {:.3g} µm",
    "airy_units": "{:.2g} Airy units",
}


def run_summary(record: Record) -> str:
    psf, frames = record["psf"], len(record["psf"]["frames"])
    blur = f"{psf['size']} px PSF" if psf["patches"] == 1 else f"field of {psf['patches']} PSFs"
    blur += f" of {psf['planes']} planes" if "planes" in psf else ""
    return (
        f"Wrote {record['output']} in {record['seconds']:.1f} s "
        f"({record['graph']['name']}, {_count(frames, 'frame')}, {blur})."
    )


def plan_text(plan: Record) -> str:
    _, rows, width = plan["shape"]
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
        f"{_count(plan['sizes']['c'], 'channel')}, {plan['dtype']}",
        "PSF": f"{plan['psf']['size']} px, {_BASES[plan['psf']['basis']]}",
        "Tiles": _tiles(tiling),
        "Tasks": f"at least {plan['tasks']:,}",
        "Workers": f"{workers['processes']} × {_count(workers['threads'], 'thread')}",
        "Memory": f"peak {format_bytes(memory['peak'])} per worker process, of "
        f"{format_bytes(memory['limit'])}; {format_bytes(memory['per_tile'])} per tile",
        "Disk": (f"at most {format_bytes(plan['disk'])}" if plan["disk"] else "none without -o")
        + ("; the run can be resumed" if plan["resumable"] else ""),
    }
    if "parts" in plan:
        facts["Parts"] = f"{len(plan['parts']):,} like this one; the tasks and the disk are of all"
    graph = f"Graph {plan['graph']['name']}\n{columns(stages, '  ')}"
    return f"{_input_text(plan['input'])}\n\n{graph}\n\n{columns(facts.items())}"


def _input_text(found: Record) -> str:
    """What a plan understood of its input."""
    axes = [
        (
            axis["axis"],
            f"{axis['size']:,}",
            axis["taken_as"],
            _amount("step", axis["step"], axis["unit"]),
            _amount("from", axis["origin"], axis["unit"]),
        )
        for axis in found["axes"]
    ]
    parts = [f"{found['name']} ({found['format']})", columns(axes, "  ")]
    if channels := found["channels"]:
        parts += ["Channels", columns(map(_channel, channels[:_LISTED_CHANNELS]), "  ")]
    if len(channels) > _LISTED_CHANNELS:
        parts.append(f"  and {len(channels) - _LISTED_CHANNELS:,} more")
    if found["also"]:
        parts.append(f"It also has {', '.join(found['also'])}.")
    return "\n".join(parts)


def _amount(label: str, value: float | None, unit: str | None) -> str:
    from ..formats.base.units import SYMBOLS  # The formats load NumPy, which --help does without.

    return "" if value is None else f"{label} {value:.6g} {SYMBOLS.get(unit or '', unit or '')}"


def _channel(channel: Record) -> tuple[str, ...]:
    optics = channel["optics"]
    stated = (form.format(optics[key]) for key, form in _OPTICS.items() if key in optics)
    colour = channel["colour"]
    return channel["name"] or "unnamed", f"#{colour}" if colour else "", ", ".join(stated)


def psf_text(record: Record) -> str:
    rows: list[tuple[str, ...]] = [("Width at half height", "z", "y", "x", "")]
    for channel in record["channels"]:
        label = f"{channel['name']}, " * (len(record["channels"]) > 1)
        for source, widths in channel["widths"].items():
            rows.append((label + source, *(f"{n:.4g}" for n in widths), record["unit"]))
    return f"{columns(rows)}\nWrote {record['output']}."


def _tiles(tiling: Record) -> str:
    across = f"{tiling['tiles']:,} of {tiling['tile'][1]} × {tiling['tile'][0]} px"
    if tiling["tiles"] == 1:
        return across
    if not tiling.get("halo_error"):
        return f"{across}, with a halo of {tiling['halo']} px"
    return (
        f"{across} × {tiling['planes']} planes, with a halo of {tiling['halo']} px and "
        f"{tiling['halo_planes']} planes, which leaves an error of about "
        f"{tiling['halo_error']:.2%} of the range"
    )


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


def verdict_text(verdict: Record) -> str:
    store, most = verdict["store"], _LISTED_FAULTS
    if verdict["sound"]:
        return f"{store} is sound: all {verdict['files']:,} files are there and intact."
    if not verdict["complete"]:
        return f"{store} is unfinished. Repeat the command that began it."
    faults = [f"  {kind}  {name}" for kind in ("missing", "damaged") for name in verdict[kind]]
    rest = [f"  and {len(faults) - most:,} more, which --json lists"] * (len(faults) > most)
    advice = "Repeat the `restore` command that made it; only what is lost is restored again."
    if "zarr.json" in verdict["missing"] + verdict["damaged"]:
        advice = "Without zarr.json it cannot be repaired. Remove it, and restore it anew."
    return "\n".join([f"{store} is damaged:", *faults[:most], *rest, advice])
