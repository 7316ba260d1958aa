"""Records and plans as text."""

from ..record import Record


def run_summary(record: Record) -> str:
    psf, frames = record["psf"], len(record["psf"]["frames"])
    blur = f"{psf['size']} px PSF" if psf["patches"] == 1 else f"field of {psf['patches']} PSFs"
    return (
        f"Wrote {record['output']} in {record['seconds']:.1f} s "
        f"({record['graph']['name']}, {_count(frames, 'frame')}, {blur})."
    )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
