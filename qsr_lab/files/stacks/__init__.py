"""Reads image stacks saved by other software, one frame at a time."""

from qsr_lab.files.stacks.opening import open_stack
from qsr_lab.files.stacks.selection import Selection, Stack, StackFrame

__all__ = ["Selection", "Stack", "StackFrame", "open_stack"]
