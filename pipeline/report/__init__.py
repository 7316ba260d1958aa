"""Self-contained HTML pages that show what a run or a batch did."""

from .pages import write_index, write_report

__all__ = ["write_index", "write_report"]
