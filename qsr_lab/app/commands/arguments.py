"""Arguments that several commands share."""

import argparse
import math
from pathlib import Path


def finite(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number. Write it like 0.05.")


def positive(text: str) -> float:
    if (number := finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not above 0.")
    return number


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1.")
    return int(text)


def add_bench(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bench", type=Path, metavar="BENCH", help="the bench file")


def add_separation(parser: argparse.ArgumentParser) -> None:
    for axis in "xyz":
        parser.add_argument(axis, type=finite, metavar=axis.upper(), help=f"l{axis}, half the separation")
