"""Reads image stacks saved by other software, one frame at a time."""

from qsr_lab.files.stacks.memory import ARRAY_NAME, array_stack
from qsr_lab.files.stacks.opening import open_stack
from qsr_lab.files.stacks.selection import Selection, Stack, StackFrame

__all__ = ["ARRAY_NAME", "Selection", "Stack", "StackFrame", "array_stack", "open_stack"]
