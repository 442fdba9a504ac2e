"""The public interface of the installed qsr-lab, as plain data."""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import qsr_lab
from qsr_lab.app.cli import build_parser, main

NAMED = {
    "qsr_lab.devices.protocols": ("Frame", "Camera", "SLM", "Shutter", "PowerMeter", "Stage", "Clock", "Rig"),
    "qsr_simulators": ("SimulatedBench",),
    "qsr_simulators.micromanager": ("write_config", "SimulatedCamera", "SimulatedSLM", "SimulatedShutter"),
}


def surface(folder):
    """`folder` holds a release's fixtures, on which the commands are run. It is written to."""
    return {"names": names(), "flags": flags(), "keys": keys(folder), "estimate": qsr_lab.Estimate._fields}


def names():
    modules = {"qsr_lab": qsr_lab.__all__, "qsr_lab.theory": qsr_lab.theory.__all__, **NAMED}
    found = {}
    for module, listed in modules.items():
        for name in listed:
            found |= _described(f"{module}.{name}", getattr(importlib.import_module(module), name))
    return found


def flags():
    (commands,) = [a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        command: [flag for action in parser._actions for flag in action.option_strings or [action.dest]]
        for command, parser in commands.choices.items()
    }


def keys(folder):
    """Of each command's JSON, with nested keys joined by dots, and the columns of those that print CSV."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        bench, recording, l = folder / "following.toml", folder / "following.h5", ["0.08", "0.05", "0.15"]
        scan = ["scan", bench, "--axes", "x", "--points", "2", "--frames", "1", "-o", "scan.pdf"]
        _write_inputs()
        printing_json = [
            ["demo", "--frames", "1"],
            ["run", bench, "--frames", "1"],
            ["check", bench],
            ["align", bench, "--frames", "1"],
            ["calibrate", bench, "--resume", "--yes"],
            ["gain", "--bright", "bright.npy", "--dark", "dark.npy"],
            ["analyze", recording, "--summary", "summary.json"],
            ["budget", bench, *l],
            ["design", bench, *l, "-o", "mask.npy"],
            ["bound", *l],
            scan,
        ]
        found = {call[0]: key_paths(json.loads(_first_line(*call, "--json"))) for call in printing_json}
        found["analyze --summary"] = key_paths(json.loads(Path("summary.json").read_text()))
        for call in (["analyze", recording], ["estimate", "counts.csv"], scan):
            found[f"{call[0]} as CSV"] = _first_line(*call).split(",")
    return {command: sorted(listed) for command, listed in found.items()}


def _write_inputs():
    random = np.random.default_rng(0)
    for name, photons in (("bright", np.linspace(50, 5000, 128)), ("dark", 0)):
        electrons = random.poisson(photons, (2, 128, 128)) + random.normal(0, 2, (2, 128, 128))
        np.save(f"{name}.npy", np.rint(100 + 2 * electrons).astype(np.uint16))
    Path("counts.csv").write_text("Z1,Z2,Z3,Z4\n90000,6000,2400,1700\n")


def _described(name, thing):
    is_failure = inspect.isclass(thing) and issubclass(thing, BaseException)
    described = {name: _parameters(thing) if callable(thing) and not is_failure else None}
    members = dict(getattr(thing, "__dataclass_fields__", {}))
    for kind in reversed(getattr(thing, "__mro__", ())):
        if kind.__module__.startswith("qsr_"):
            members |= {name: getattr(value, "__func__", value) for name, value in vars(kind).items()}
    for member, value in members.items():
        if not member.startswith("_"):
            described[f"{name}.{member}"] = _parameters(value) if inspect.isfunction(value) else None
    return described


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty] for p in parameters]


def _first_line(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(list(map(str, arguments)))
    return printed.getvalue().splitlines()[0]


def key_paths(value, prefix=""):
    if isinstance(value, dict):
        named = {prefix + name: item for name, item in value.items()}
        return {key for name, item in named.items() for key in {name} | key_paths(item, f"{name}.")}
    return {key for item in value for key in key_paths(item, prefix)} if isinstance(value, list) else set()
