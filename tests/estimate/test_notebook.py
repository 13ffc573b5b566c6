"""What a notebook's user meets: tables, powers in bands, SciPy's habits, and summaries."""

import dataclasses
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import signal

import mcjax as mc
from mcjax._support.display import hertz

from helpers import reference
from helpers.reference import decibels
from helpers.sizes import LONG, P7, P8

KEY = jax.random.key(0)
X = reference.noise(0, 56 * 250) * 0.01 + np.exp(2j * np.pi * 0.25 * np.arange(7 * LONG))
Y = np.asarray(X.reshape(-1, 7).T[[0, 1, 3]])
ALL = mc.Pattern(1, [0])


def rows_of(result):
    page = ElementTree.fromstring(result._repr_html_())
    assert {node.tag for node in page.iter()} <= {"div", "b", "p", "table", "tr", "th", "td"}
    return [[cell.text for cell in row] for row in page.iter("tr")]


@pytest.mark.slow
def test_the_table_has_a_row_for_each_bin_of_each_record():
    y = reference.noise(1, 2, 3, LONG)
    both, second = mc.welch(y, P7, 700, uncertainty=True), mc.welch(y[1], P7, 700)
    table = pd.DataFrame(both.table)
    assert list(table) == ["record", "frequency", "psd", "stderr", "lower", "upper"]
    own = table[table.record == 1]
    np.testing.assert_allclose(own[["frequency", "psd"]], pd.DataFrame(second.table))
    np.testing.assert_array_equal(own.upper, both.interval()[1][1])


@pytest.mark.parametrize("bins", [8, 9])
@pytest.mark.parametrize("one_sided", [False, True])
def test_power_is_the_integral_of_the_density(bins, one_sided):
    x = reference.noise(2, 900).real + 3 + 2 * (-1) ** np.arange(900)
    found = mc.welch(x[None], ALL, 1e3, bins, "boxcar", noverlap=0, return_onesided=one_sided)
    np.testing.assert_allclose(found.power(), np.mean(x[: 900 // bins * bins] ** 2))
    # Each of many points takes the two-sided density of the nearest bin, round the circle.
    psd = signal.welch(x, 1e3, "boxcar", bins, 0, detrend=False, return_onesided=False)[1]
    points = np.arange(-500, 500, 1e-3) + 5e-4
    density = psd[np.round(points * bins / 1e3).astype(int) % bins]
    for low, high in ((0, 10), (40, 333), (470, 500), (200, 200), (0 if one_sided else -500, 0)):
        places = abs(points) if one_sided else points
        expected = density[(low < places) & (places < high)].sum() * 1e-3
        np.testing.assert_allclose(found.power(low, high), expected, 1e-4)
        np.testing.assert_allclose(jax.jit(mc.Spectrum.power)(found, low, high), expected, 1e-4)


def test_power_refuses_what_it_cannot_sum():
    spectrum = mc.welch(Y, P7, 2.4e6)
    with pytest.raises(ValueError, match=r"within -1\.2 to 1\.2 MHz, not from 433 to 434 MHz"):
        spectrum.power(433e6, 434e6)
    with pytest.raises(ValueError, match="must rise"):
        spectrum.power(1e3, -1e3)
    assert np.isnan(jax.jit(spectrum.power)(0.0, 2e6))
    with pytest.raises(ValueError, match="scaling='density'"):
        mc.welch(Y, P7, scaling="spectrum").power()


def test_power_refuses_bins_that_were_cropped_or_moved():
    both, one = (mc.welch(Y.real, P7, return_onesided=side) for side in (False, True))
    cropped = mc.Spectrum(both.freqs[56:], both.psd[56:], both.converged)
    shortened = dataclasses.replace(one, freqs=one.freqs[:40], psd=one.psd[:40])
    for spectrum in (cropped, shortened, dataclasses.replace(both, freqs=both.freqs + 0.01)):
        with pytest.raises(ValueError, match="cropped or moved"):
            spectrum.power(0.1, 0.2)
        assert np.isnan(jax.jit(mc.Spectrum.power)(spectrum, 0.1, 0.2))


def test_power_takes_a_spectrum_from_vmap_with_a_rate_for_each_record():
    found = jax.vmap(lambda fs: mc.welch(X[None], ALL, fs))(np.array([1.0, 4.0]))
    np.testing.assert_allclose(found.power(), 1, 1e-3)  # the tone, at a quarter of each rate
    np.testing.assert_allclose(found.power(0.1, 0.4), [1, 0], atol=1e-3)
    with pytest.raises(ValueError, match=r"within -0\.5 to 0\.5 Hz"):
        found.power(0, 1)


def test_scipys_habits():
    theirs = signal.welch(X, 1, signal.get_window(8, 16), detrend=False, return_onesided=False)[1]
    ours = mc.welch(X[None], ALL, window=8, nfft=16, average="mean")
    assert decibels(ours.psd, np.fft.fftshift(theirs)) < 1e-6
    refused = {"nfft": 64, "average": "median", "window": "kaiser"}
    cures = "Raise nperseg", "spectrogram", "kaiser:8"
    for (name, value), cure in zip(refused.items(), cures, strict=True):
        with pytest.raises(ValueError, match=cure):
            mc.welch(Y, P7, **{name: value})
    np.testing.assert_array_equal(mc.sample(pd.DataFrame({"volts": X}), P7), Y)


def test_powers_are_not_called_densities():
    spectrum = mc.welch(X[None], ALL, 2.4e6, scaling="spectrum")
    assert repr(spectrum) == "Spectrum(16 bins from -1.2 to 1.05 MHz, peak 1 at 600 kHz)"
    assert spectrum.plot().get_ylabel() == "power (dB)"
    picture = mc.spectrogram(X[None], ALL, length=7 * LONG, scaling="spectrum").plot()
    assert picture.figure.axes[1].get_ylabel() == "power (dB)"
    pyplot.close("all")


def test_frequencies_get_a_prefix():
    assert (hertz(4e10), hertz(0), hertz(0.25)) == ("40 GHz", "0 Hz", "0.25 Hz")
    assert hertz(-11_225_490_000, 5e6) == "-11.22549 to 0.005 GHz"


def test_streams_and_their_states_take_one_line():
    board = mc.Hardware(P7, skew=[0, 0.1, 9])
    kinds = mc.WelchStream(board, 1e6), mc.CorrelogramStream(board, delay=mc.Sinc(4))
    for stream in (*kinds, mc.CalibrationStream(board)):
        assert repr(stream).startswith(f"{type(stream).__name__}(3 of 7 samples, frames of ")
        for value in (stream, jax.eval_shape(stream.init), jax.tree.map(lambda _: None, stream)):
            assert len(repr(value)) < 80
    stream = mc.WelchStream(P7)
    state = stream.update(stream.init(), Y)
    assert repr(state) == "StreamState(249 frames, from 3 rows of complex128)"


def test_summaries_hold_the_figures():
    spectrum = dict(rows_of(mc.welch(X[None], ALL, 2.4e6)))
    peak = signal.welch(X, 2.4e6, nperseg=16, detrend=False, return_onesided=False)[1].max()
    assert (spectrum["bins"], spectrum["peak"]) == ("16", f"{peak:.3g}/Hz at 600 kHz")
    board = mc.Hardware(P8, skew=[0, 0.25, 0, 0], bits=8)
    assert rows_of(board)[1:5] == [["bits", "8"], ["offset", "skew"], ["4", "0"], ["0", "0.25"]]
    design = dict(rows_of(mc.minimal_pattern(KEY, 7)))
    assert (design["cost"], design["proven"]) == ("6", "True")
    study = mc.simulate(KEY, mc.White(), P7, 100, 1000)
    facts = dict(rows_of(study))
    assert (facts["trials"], facts["signal"]) == ("1,000", "White(power=1, real=False)")
    assert float(facts["rms deviation"]) == pytest.approx(
        np.mean(study.variance).item() ** 0.5, 1e-4
    )


@pytest.mark.slow
def test_a_calibration_shows_each_channel():
    x = (mc.White() + mc.Bands([(0.1, 0.2)], 100)).draw(KEY, 7 * LONG)
    fit = mc.calibrate(mc.sample(x, mc.Hardware(P7, gain=[1.1, 1, 0.9])), P7)
    titles, *channels = rows_of(fit)[2:]
    gains = [float(row[titles.index("gain")].split(" ± ")[0]) for row in channels]
    np.testing.assert_allclose(gains, [1.1, 1, 0.9], atol=0.02)


def test_users_text_stays_text_and_long_tables_are_cut():
    name = "<script>alert('$x$ & y')</script>"
    sweep = mc.Sweep({name: np.arange(1000), "solver": np.array([name] * 1000)})
    assert rows_of(sweep)[:2] == [[name, "solver"], ["0", name]]
    assert (len(rows_of(sweep)), "976 more rows" in sweep._repr_html_()) == (25, True)
    counts = np.array([[100, 5, 0]]), 100, np.array([[[100, 40, 9]]]), 100
    found = mc.Detection((name,), np.array([0.1]), 0.05, *counts)
    assert rows_of(found)[-1][:4] == [name, "0.1", "0.05", "0.4"]


def test_batches_and_shapes_fall_back_to_the_repr():
    boards = jax.vmap(mc.Tolerances(P7, gain=0.1).draw)(jax.random.split(KEY))
    abstract = jax.eval_shape(lambda: mc.welch(Y, P7))
    for value in (boards, abstract, mc.welch(reference.noise(1, 2, 3, LONG), P7)):
        assert value._repr_html_() is None


def test_a_sweep_prints_as_rows_of_plain_text():
    table = mc.Sweep({"solver": np.array(["ls", "a\x1b[0m"]), "nmse": np.array([0.5, 1 / 3])})
    assert str(table).splitlines() == ["solver    nmse", "ls        0.5", "a\\x1b[0m  0.33333"]
