"""The filters that align the channels."""

import numpy as np
import pytest

import mcjax as mc

from helpers import reference
from helpers.reference import relative


@pytest.mark.parametrize("taps", [1, 7, 40])
def test_filters_match_their_formulas(taps):
    pattern = mc.Pattern(13, [0, 12, 6])
    assert (
        relative(mc.Lagrange(taps).bank(pattern), reference.lagrange(13, [0, 12, 6], taps)) < 1e-12
    )
    sinc = np.sinc(np.arange(taps) - (taps - 1) // 2 - pattern.offsets[:, None] / 13)
    sinc /= np.linalg.norm(sinc, axis=1, keepdims=True)
    assert relative(mc.Sinc(taps).bank(pattern), sinc) < 1e-12
