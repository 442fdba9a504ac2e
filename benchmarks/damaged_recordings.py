"""Damages a recording at random, and checks that `analyze` never fails badly or gives a changed number as ok.

python benchmarks/damaged_recordings.py [--count 500] [--seed 0]
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from measuring import verdict

from damaged_recordings_trial import outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        found = Counter(outcomes(Path(folder), arguments.count, arguments.seed))
    return not verdict(str(dict(found)), found.keys() <= {"unchanged", "frames left out", "refused"})


if __name__ == "__main__":
    sys.exit(main())
