"""Names for new files, none of which is taken."""

import re
from datetime import datetime
from pathlib import Path


def dated_name(kind: str, suffix: str) -> str:
    return unused_name(f"{kind}-{datetime.now():%Y%m%d-%H%M%S}{suffix}")


def unused_name(name: str) -> str:
    """`name` if it is free; else the next of day.h5, day_2.h5, day_3.h5 and so on."""
    path = Path(name)
    while path.expanduser().exists():
        counted = re.fullmatch(r"(.*_)(\d+)", path.stem)
        stem = f"{counted[1]}{int(counted[2]) + 1:0{len(counted[2])}}" if counted else f"{path.stem}_2"
        path = path.with_stem(stem)
    return str(path)
