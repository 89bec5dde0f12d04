"""How strongly the two haemoglobins absorb red and near-infrared light."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from synth.arrays import Array

# At the wavelengths of usual light sources, in nm: HbO2 and Hb in 1/(cm M), for adults, as S. Prahl compiled them.
_EXTINCTION = {
    630: (610, 5148.8),
    640: (442, 4345.2),
    660: (319.6, 3226.56),
    690: (276, 2051.96),
    710: (314, 1540.48),
    720: (348, 1325.88),
    730: (390, 1102.2),
    740: (446, 1115.88),
    750: (518, 1405.24),
    756: (562, 1560.48),
    760: (586, 1548.52),
    780: (710, 1075.44),
    800: (816, 761.72),
    830: (974, 693.04),
    850: (1058, 691.32),
    870: (1128, 705.84),
    910: (1214, 774.56),
    930: (1222, 763.84),
    940: (1214, 693.44),
    960: (1186, 525.56),
}
RANGE_NM = min(_EXTINCTION), max(_EXTINCTION)
MOLAR = math.log(10) * 1e-6
"""Times an extinction, the μa in 1/cm of 1 µM."""


def extinction(wavelengths_nm: Sequence[float]) -> Array:
    """The molar extinction of HbO2 and of Hb in 1/(cm M), shape ``(wavelengths, 2)``, from 630 to 960 nm."""
    for nm in wavelengths_nm:
        if not RANGE_NM[0] <= nm <= RANGE_NM[1]:
            raise ValueError(
                f"Haemoglobin's extinction is known from {RANGE_NM[0]} to {RANGE_NM[1]} nm, not at {nm:g}."
            )
    return np.exp(PchipInterpolator(list(_EXTINCTION), np.log(list(_EXTINCTION.values())))(wavelengths_nm))
