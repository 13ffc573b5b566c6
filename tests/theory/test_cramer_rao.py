"""The bound on the variance of an unbiased estimate."""

import numpy as np
import pytest

import mcjax as mc

from helpers.reference import relative
from helpers.scenes import steering
from helpers.sizes import P13


@pytest.mark.parametrize("real", [False, True])
def test_cramer_rao_equals_the_literal_fisher_inverse(real):
    signal, a = mc.Filtered([1, 0.6, -0.3], real=real), steering(P13)
    inverse = np.linalg.inv(a * np.asarray(signal.psd(13)) @ a.conj().T / 13)
    # Each parameter is one segment, or for a real signal a segment and its mirror.
    tie = (abs(np.arange(13)[:, None] - 6) == np.arange(7)) * 1.0 if real else np.eye(13)
    slopes = [inverse @ (a * column @ a.conj().T / 13) for column in tie.T]
    fisher = 100 * np.einsum("iab,jba->ij", slopes, slopes).real / (1 + real)
    expected = np.diag(tie @ np.linalg.inv(fisher) @ tie.T) / 4
    assert relative(mc.cramer_rao(signal, P13, 100, fs=2), expected) < 1e-9


def test_cramer_rao_refuses_a_noiseless_tone():
    with pytest.raises(ValueError, match="singular"):
        mc.cramer_rao(mc.Tones(0.1), P13, 100)
