"""Reads tables of numbers as people save them. What is ambiguous is refused or reported, never guessed."""

from qsr_lab.files.tables.body import Table
from qsr_lab.files.tables.counts import read_channels, read_counts, read_numbers
from qsr_lab.files.tables.sheet import LIMIT_MB

__all__ = ["LIMIT_MB", "Table", "read_channels", "read_counts", "read_numbers"]
