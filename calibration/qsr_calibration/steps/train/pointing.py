"""Centres the hologram on the source just before its response is measured.

A sorter's dark places lie where the source was during the wavefront step. An offset d from there multiplies
the variance of l by about 1 + d²/l², and tuning takes long enough for the beam to drift that far.
"""

from dataclasses import replace
from itertools import islice

from qsr_calibration.fitting.path_fit import registered
from qsr_calibration.probe import Probe
from qsr_calibration.steps.response.step import Plan, measure_response
from qsr_calibration.steps.response.train import fit_train
from qsr_calibration.steps.train.wavefront import random_masks, take_shots
from qsr_lab.bench.calibration import StepResult
from qsr_lab.estimation.systematic import Systematic

_PATTERNS = 4


def centred_response(probe: Probe, plan: Plan, least: dict[str, Systematic] | None = None) -> StepResult:
    path = probe.state.system
    _, shots = take_shots(probe, islice(random_masks(path), _PATTERNS), "response: pointing")
    pointing = registered(path, shots).states[:, :2].mean(axis=0).tolist()
    probe.state = replace(probe.state, system=path.pointed(*pointing))
    result = measure_response(probe, plan, fit_train, least)
    return replace(result, values=result.values | {"pointing": pointing})
