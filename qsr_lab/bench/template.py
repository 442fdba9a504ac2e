"""The bench file that `qsr init` writes, and the demo's bench."""

from qsr_lab.arrays import Vector
from qsr_lab.bench.loading import parse_bench
from qsr_lab.bench.settings import Bench

DEMO_PAIR = (0.08, 0.05, 0.15)

_TEMPLATE = """\
# A qsr-lab bench. It runs as it is, on the simulator; change the two drivers for real devices.
# Shapes and pixel positions are [row, column]. Paths are relative to this file.
version = 1

[optics]
wavelength_nm = 633
focal_length_mm = 125       # the lens between SLM and camera
pupil_radius_mm = 1.28      # on the SLM; centred on the panel until calibrated
# numerical_aperture = 0.1  # on the sources' side; adds the separation in nanometres
# bandwidth_nm = 10         # the full width of the light's spectrum; state it from about 3 nm

[sources]
count = 2                   # or 1, for the place of one source
brightness_ratio = 1        # the source at -l over the one at +l; a number, or "fit"

[slm]
driver = "simulated"        # or "micromanager", "slmsuite", "slmpy", "monitor", "module:factory"
shape = [512, 512]          # a real device reports its own
pitch_um = 8
# config = "rig.cfg"        # for micromanager
# monitor = 1               # for slmpy and monitor
# bits = 8
# settle_ms = 40            # calibration measures it

[camera]
driver = "simulated"        # or "micromanager", "slmsuite", "module:factory"
shape = [512, 512]          # a real device reports its own
pitch_um = 6.5
exposure_ms = 10
# config = "rig.cfg"        # the same file means the same core; its shutter, if any, is used
# gain_adu_per_e = 0.25     # calibration measures these three unless they are stated
# offset_adu = 100
# read_noise_e = 1.5

[hologram]
design = "zernike"          # or "signed", "direct", "mask" or "sorter"
{hologram}# carriers = [[20, 10], [10, 20], [-10, 20], [-20, 10]]   # (x, y); chosen to fit when absent
# weights = [1, 1, 1, 1]

[readout]
{readout}
[simulation]                # what the simulated devices really do; the estimator never sees it
pair = {pair}   # l, half the separation; remove it with count = 1
seed = 0
# photons_per_ms = 5e7
# camera_rotation_deg = 3   # flaws like these need `qsr calibrate`
# aberration_rad = {{ Z5 = 0.3, Z8 = -0.2 }}
"""


_FOLLOWING = {
    "hologram": "focus_channel = true        # a fifth pair of spots, which tells defocus from lz\n",
    "readout": """\
pixels = "all"              # or "central", the paper's readout
track_centroid = true       # follow the pointing
track_focus = true          # and the focus
""",
}
PAPERS = {"hologram": "", "readout": 'pixels = "central"\n'}


def bench_template(pair: Vector = DEMO_PAIR, sections: dict[str, str] = _FOLLOWING) -> str:
    return _TEMPLATE.format(pair=[float(component) for component in pair], **sections)


def demo_bench(pair: Vector | None = None) -> Bench:
    """The built-in simulated bench, with the paper's readout.

    Args:
        pair: (x, y, z), half the sources' separation, in λ/NA and nλ/NA².

    Returns:
        The bench that `qsr demo` runs.
    """
    return parse_bench(bench_template(DEMO_PAIR if pair is None else pair, PAPERS))
