"""A recording's readout, key by key: numeric arrays, and JSON under "settings"."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.response import Response, depth_powers
from qsr_lab.estimation.scene import ZERO, Range, Scene
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.extraction.extractor import Extractor
from qsr_lab.optics.series import from_monomials
from qsr_lab.readout.readout import Readout

_SCENE = ("lx", "ly", "lz", "cx", "cy", "cz", "brightness_ratio", "size")
_SYSTEMATIC = ("floor", "linear", "quadratic")
_HIGHEST_DEGREE = 200


def readout_arrays(readout: Readout) -> dict[str, Array]:
    extractor, estimator, response = readout.extractor, readout.estimator, readout.estimator.response
    settings = {
        "labels": readout.labels,
        "exposure_ms": readout.exposure_ms,
        "may_lose": readout.may_lose,
        "unit_nm": readout.unit_nm,
        "is_trusted": readout.is_trusted,
        "reference_motion": readout.reference_motion,
        "extractor.shape": extractor.shape,
        "extractor.gain_adu_per_e": extractor.gain_adu_per_e,
        "extractor.saturation_adu": extractor.saturation_adu,
        "extractor.dark_group": extractor.dark_group,
        "extractor.read_noise_e": extractor.read_noise_e,
        "extractor.nonlinearity": extractor.nonlinearity,
        "estimator.checks": estimator.checks,
        "estimator.background_value": estimator.background_value,
        "estimator.reports_signs": estimator.reports_signs,
        "estimator.field_error": estimator.field_error,
        "estimator.excess_noise_factor": estimator.excess_noise_factor,
        "estimator.depth_rms": estimator.depth_rms,
        "estimator.response_size": estimator.response_size,
        "scene": {name: getattr(estimator.scene, name) for name in _SCENE},
        "systematic": estimator.systematic
        and {name: getattr(estimator.systematic, name) for name in _SYSTEMATIC},
    }
    single = response.coefficients.astype(np.float32)
    return {
        "settings": np.frombuffer(json.dumps(settings, default=np.ndarray.tolist).encode(), dtype=np.uint8),
        "spots": readout.spots,
        "extractor.pixels": extractor.pixels,
        "extractor.members": extractor.members,
        "extractor.borders": extractor.borders,
        "extractor.dark_adu": extractor.dark_adu,
        "estimator.pixels": estimator.pixels,
        "estimator.read_variance": estimator.read_variance,
        "response.coefficients": single if (single == response.coefficients).all() else response.coefficients,
        "response.exponents": np.column_stack([response.exponents, depth_powers(response)]),
        "response.reach": response.reach,
        "response.center": response.center,
    }


def stored_readout(arrays: Mapping[str, Array], version: int, error_in_l: Vector | None = None) -> Readout:
    """`error_in_l` is all that version 1 knew of the systematic error."""
    settings = json.loads(bytes(np.asarray(arrays["settings"])))
    if version == 1:
        arrays, settings = _from_version_1(arrays, settings, error_in_l)
    # Before version 3 the sources were points.
    settings = {"estimator.response_size": 0.0} | settings | {"scene": {"size": ZERO} | settings["scene"]}
    exponents, systematic = arrays["response.exponents"], settings["systematic"]
    response = Response(
        arrays["response.coefficients"].astype(float),
        exponents[:, :3],
        arrays["response.reach"],
        arrays["response.center"],
        exponents[:, 3] if exponents[:, 3].any() else None,
    )
    estimator = Estimator(
        response,
        Scene(**{name: Range(*settings["scene"][name]) for name in _SCENE}),
        pixels=arrays["estimator.pixels"],
        read_variance=arrays["estimator.read_variance"],
        checks=settings["estimator.checks"],
        background_value=settings["estimator.background_value"],
        reports_signs=settings["estimator.reports_signs"],
        field_error=settings["estimator.field_error"],
        excess_noise_factor=settings["estimator.excess_noise_factor"],
        depth_rms=settings["estimator.depth_rms"],
        systematic=systematic and Systematic(*(tuple(systematic[name]) for name in _SYSTEMATIC)),
        response_size=settings["estimator.response_size"],
    )
    extractor = Extractor(
        shape=tuple(settings["extractor.shape"]),
        pixels=arrays["extractor.pixels"],
        members=arrays["extractor.members"],
        borders=arrays["extractor.borders"],
        dark_adu=arrays["extractor.dark_adu"],
        gain_adu_per_e=settings["extractor.gain_adu_per_e"],
        saturation_adu=settings["extractor.saturation_adu"],
        dark_group=settings["extractor.dark_group"],
        read_noise_e=settings["extractor.read_noise_e"],
        nonlinearity=tuple(settings["extractor.nonlinearity"]),
    )
    readout = Readout(
        extractor,
        estimator,
        spots=arrays["spots"],
        labels=tuple(settings["labels"]),
        exposure_ms=settings["exposure_ms"],
        may_lose=settings["may_lose"],
        unit_nm=settings["unit_nm"] and tuple(settings["unit_nm"]),
        is_trusted=settings["is_trusted"],
        reference_motion=np.array(settings.get("reference_motion", [0] * 6), dtype=float).reshape(2, 3),
    )
    _check_sizes(readout)
    return readout


def _from_version_1(
    arrays: Mapping[str, Array], settings: dict[str, Any], error_in_l: Vector | None
) -> tuple[dict[str, Array], dict[str, Any]]:
    """It knew only an equal pair, and kept the response as plain powers."""
    exponents, limit = arrays["estimator.response.exponents"], settings["estimator.centroid_limit"]
    if not 0 <= exponents.min() <= exponents.max() <= _HIGHEST_DEGREE:
        raise ValueError("the response's exponents are impossible")
    scene = Scene.within(settings["estimator.limits"], (limit, limit, 0))
    systematic = error_in_l and Systematic.from_error_in_l(error_in_l)
    response = {
        "response.coefficients": arrays["estimator.response.coefficients"] @ from_monomials(exponents),
        "response.exponents": np.pad(exponents, ((0, 0), (0, 1))),
        "response.reach": arrays["estimator.response.reach"],
        "response.center": np.zeros(3),
    }
    return {**arrays, **response}, settings | {
        "scene": {name: getattr(scene, name) for name in _SCENE},
        "systematic": systematic and {name: getattr(systematic, name) for name in _SYSTEMATIC},
        "estimator.depth_rms": 0.0,
        "extractor.nonlinearity": (0.0, 0.0),
    }


def _check_sizes(readout: Readout) -> None:
    """Compiled code does not check its indices, so stored ones are checked here."""
    extractor, estimator = readout.extractor, readout.estimator
    values, response = len(estimator.pixels), estimator.response
    agree = (
        response.coefficients.shape == (values, len(response.exponents))
        and 0 <= response.exponents.min() <= response.exponents.max() <= _HIGHEST_DEGREE
        and 0 <= depth_powers(response).min() <= depth_powers(response).max() <= 2
        and len(estimator.read_variance) == values > max(estimator.background_value, estimator.checks)
        and len(extractor.borders) == values + len(readout.labels) + 1
        and extractor.dark_adu.shape == (len(extractor.members), 2)
        and 0 <= extractor.borders.min() <= extractor.borders.max() <= len(extractor.members)
        and 0 <= extractor.members.min() <= extractor.members.max() < len(extractor.pixels)
    )
    if not agree:
        raise ValueError("the readout's arrays do not agree in size")
