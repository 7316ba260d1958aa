"""Self-contained HTML pages that show what a run or a batch did."""

from .pages import IndexEntry, write_index, write_report

__all__ = ["IndexEntry", "write_index", "write_report"]
