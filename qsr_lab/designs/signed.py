"""The paper's hologram with three sums of its modes, which tell the relative signs of l."""

from functools import partial

from qsr_lab.designs import Design, zernike

MODES = (*zernike.MODES, {2: 1.0, 3: 1.0}, {2: 1.0, 4: 1.0}, {3: 1.0, 4: 1.0})

DESIGN = Design(partial(zernike.plan, modes=MODES), reports_signs=True)
