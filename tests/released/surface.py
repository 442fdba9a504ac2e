"""The public interface of the installed qsr-lab, as plain data."""

import argparse
import contextlib
import importlib
import inspect
import io
import json

import qsr_lab
from qsr_lab.app.cli import build_parser, main

NAMED = {
    "qsr_lab.devices.protocols": ("Frame", "Camera", "SLM", "Shutter", "PowerMeter", "Stage", "Clock", "Rig"),
    "qsr_simulators": ("SimulatedBench",),
    "qsr_simulators.micromanager": ("write_config", "SimulatedCamera", "SimulatedSLM", "SimulatedShutter"),
}


def surface(bench):
    """`bench` is a calibrated bench file, on which the commands that print JSON are run."""
    modules = {"qsr_lab": qsr_lab.__all__, "qsr_lab.theory": qsr_lab.theory.__all__, **NAMED}
    names = {}
    for module, listed in modules.items():
        for name in listed:
            names |= _described(f"{module}.{name}", getattr(importlib.import_module(module), name))
    (commands,) = [a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    flags = {
        command: [flag for action in parser._actions for flag in action.option_strings or [action.dest]]
        for command, parser in commands.choices.items()
    }
    calls = {
        "run": [bench, "--frames", "1"],
        "check": [bench],
        "calibrate": [bench, "--resume", "--yes"],
        "scan": [bench, "--axes", "x", "--points", "2", "--frames", "1", "-o", bench.with_suffix(".pdf")],
        "budget": [bench, "0.08", "0.05", "0.15"],
        "bound": ["0.08", "0.05", "0.15"],
    }
    keys = {command: sorted(_keys(_printed(command, *arguments))) for command, arguments in calls.items()}
    return {"names": names, "flags": flags, "keys": keys, "estimate": list(qsr_lab.Estimate._fields)}


def _described(name, thing):
    is_failure = inspect.isclass(thing) and issubclass(thing, BaseException)
    described = {name: _parameters(thing) if callable(thing) and not is_failure else None}
    members = {**getattr(thing, "__dataclass_fields__", {}), **vars(thing)} if inspect.isclass(thing) else {}
    for member, value in members.items():
        if not member.startswith("_"):
            described[f"{name}.{member}"] = _parameters(value) if inspect.isfunction(value) else None
    return described


def _parameters(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty] for p in parameters]


def _printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main([*map(str, arguments), "--json"])
    return json.loads(printed.getvalue().splitlines()[0])


def _keys(value, prefix=""):
    if isinstance(value, dict):
        return {
            key for name, item in value.items() for key in {prefix + name} | _keys(item, f"{prefix}{name}.")
        }
    return {key for item in value for key in _keys(item, prefix)} if isinstance(value, list) else set()
