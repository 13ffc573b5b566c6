"""What the pictures show."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import mcjax as mc
from mcjax import figures
from mcjax.cli import main

from helpers.sizes import P7


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_spectrum_is_drawn_in_decibels_with_units_and_plain_text(ax):
    psd = np.array([1e-3, 10, -1])
    spectrum = mc.Spectrum(np.array([-1e3, 0, 1e3]), psd, np.array(True), abs(psd) / 9, psd * 0)
    assert spectrum.plot(ax, center=433e6, title=r"$\oops$.wav", label="_x") is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata()[:2], [[432.999, -30], [433, 10]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("frequency (MHz)", "density (dB/Hz)")
    assert len(ax.get_legend().get_texts()) == 3
    assert ax.collections[1].get_offsets()[:, 0].tolist() == [433.001]  # only an upper limit
    ax.figure.draw_without_rendering()  # mathematics in the title would fail here
    assert "peak 10/Hz at 0 Hz" in repr(spectrum)
    with pytest.raises(ValueError, match="batch"):
        jax.tree.map(lambda leaf: leaf[None], spectrum).plot(ax)


def test_a_pattern_shows_its_missing_lags(ax):
    mc.Pattern(7, [0, 1, 2]).plot(ax)
    assert [bar.get_height() for bar in ax.patches] == [2, 1, 0, 0, 1, 2]
    assert ax.lines[0].get_xdata().tolist() == [3, 4]


def test_the_band_pass_signal_follows_the_gain_rule():
    freqs, psd = np.fft.fftshift(np.fft.fftfreq(9999)), figures.band_pass(3).psd(9999)
    assert float((psd**2).mean()) == pytest.approx(9, rel=1e-4)
    assert psd[abs(abs(freqs) - 0.15) > 0.06].max() < 1e-4 * psd.max()


@pytest.mark.slow
def test_the_six_figures_at_a_small_size(float32, monkeypatch, tmp_path):
    small = {"_PAIRS": ((7, 4),) * 3, "_PERIODS": (7,), "_CHANNELS": (4,), "_SAMPLES": 700}
    for name, value in (small | {"_RECORDS": (700, 1400), "_SIMULATED": (700,)}).items():
        monkeypatch.setattr(figures, name, value)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert main(["figures", "--out", str(tmp_path / "new"), "--trials", "2000"]) == 0
    assert len(list((tmp_path / "new").glob("*.png"))) == 6
    for number, group in [(1, "L=7 q=4"), (4, "L=7 q=4"), (5, "band-pass"), (6, "band-pass")]:
        columns, _ = mc.io.load_table(tmp_path / "new" / f"figure{number}.csv")
        gap = columns[f"{group} Monte Carlo"][0] - columns[f"{group} exact"][0]
        assert abs(gap) < 4 * columns[f"{group} Monte Carlo stderr"][0]


def test_a_board_is_drawn_by_channel(ax):
    board = mc.Hardware(P7, [1.02, 1, 0.97], [0, 0.1, -0.3], [1, 2j, 0])
    gain, skew = (bars.lines[0].get_ydata().astype(float) for bars in board.plot(ax).containers)
    np.testing.assert_allclose([gain, skew], [[2, 0, -3], [0, 10, -30]])
    assert len(board.plot(Figure().subplots(), quantity="dc").containers) == 2
    assert mc.plot.pattern(board, ax).get_title() == "period 7, 3 channels"


def test_a_spectrogram_has_time_across_and_greys_its_upper_limits(ax):
    psd = np.array([[1, 10, 100], [-1, 1000, 1.0]])
    runs = mc.Spectrum(np.array([-1e3, 0, 1e3]), psd, np.ones(2, bool), abs(psd) / 9, 0 * psd)
    picture = mc.Spectrogram(np.array([0.5, 1.5]), runs)
    assert picture.plot(ax, center=1e6, title=r"$\oops$") is ax
    levels, grey = ax.images
    np.testing.assert_allclose(levels.get_array(), [[0, 0], [10, 30], [20, 0]], atol=1e-9)
    np.testing.assert_allclose(levels.get_extent(), [0, 2, 0.9985, 1.0015])
    assert np.argwhere(grey.get_array()[..., 3]).tolist() == [[0, 1]]
    ax.figure.draw_without_rendering()
    with pytest.raises(ValueError, match="batch"):
        picture._replace(runs=runs._replace(psd=psd[None])).plot(ax)


BOARD = mc.Hardware(P7, [1.02, 1j, 0.97], [-0.25, 0.1, 0.5])
RAMP = np.arange(1.0, 8)


def spectra(ax):
    psd = np.array([1e-3, 10, -1])
    spectrum = mc.Spectrum(np.array([-1e3, 0, 1e3]), psd, np.array(True), abs(psd) / 9, psd * 0)
    spectrum.plot(ax, reference=abs(psd), reference_label="_$truth", title="title")
    return spectrum.plot(ax, label="another")


def moments(ax):
    exact = SimpleNamespace(freqs=RAMP, truth=RAMP, mean=RAMP, variance=RAMP)
    mc.plot.moments(SimpleNamespace(**vars(exact), trials=9, mean_stderr=RAMP), ax)
    return mc.plot.moments(exact, ax)


def sweep(ax):
    same = dict.fromkeys(["length", "pattern", "solver"], np.ones(7))
    return mc.plot.sweep(same | {"level": RAMP, "nmse": RAMP, "nmse_stderr": RAMP / 9}, ax)


def detection(ax):
    alarms, hits = np.array([[99, 5, 0]] * 2), np.array([[[99, 40, 9], [99, 95, 70]]] * 2)
    return mc.Detection(("ls", "_ml"), np.array([0.1, 1]), 0.06, alarms, 99, hits, 99).plot(ax)


def calibration(ax):
    known = dict.fromkeys(["gain", "phase", "skew"], np.array([True, False, True]))
    return mc.Calibration(BOARD, *[np.full(3, 0.01)] * 4, known, 1.0, True).plot(ax)


def paper(ax):
    curves = [figures.Curve(f"L={n}", "exact", RAMP, n * RAMP) for n in range(1, 5)]
    curves.append(figures.Curve("L=1", "Monte Carlo", RAMP, RAMP, RAMP / 9))
    return figures.Figure("title", "x", "y", False, curves).plot(ax)


PICTURES = {
    **{draw.__name__: draw for draw in (spectra, moments, sweep, detection, calibration, paper)},
    "lags": mc.Pattern(7, [0, 1, 2]).plot,
    "times": lambda ax: P7.plot(ax, quantity="times"),
    "design": mc.Design(P7, 6.0, 0.5, RAMP[::-1], 3, True).plot,
    "comparison": mc.Comparison(1.0, 2.0, None, RAMP, RAMP, 2 * RAMP, 0, 0).plot,
}


def entries(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def check_legend_is_clear(ax):
    """It is inside the figure, and touches no axes, title or x label."""
    figure, box = ax.figure.figure, ax.get_legend().get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    for other in figure.axes:
        for part in (other, other.title, other.xaxis.label):
            assert not box.overlaps(part.get_window_extent())


@pytest.mark.parametrize("name", PICTURES)
def test_the_legend_names_all_that_is_drawn_and_covers_none_of_it(ax, name):
    assert PICTURES[name](ax) is ax
    ax.figure.draw_without_rendering()
    check_legend_is_clear(ax)
    parts = {part for group in ax.containers for part in group.get_children()}
    for drawn in {*ax.lines, *ax.collections, *ax.containers} - parts:
        assert drawn.get_label() in entries(ax)
    assert len(set(entries(ax))) == len(entries(ax))
    if any(getattr(group, "has_yerr", False) for group in ax.containers):
        assert "±2 standard errors" in str([*entries(ax), ax.get_legend().get_title()])


@pytest.mark.parametrize("layout", ["none", "constrained", "tight", "tight later", "own grid"])
def test_legends_stay_clear_among_subplots_at_another_resolution(layout):
    figure = Figure((8, 7), layout=layout if layout in ("constrained", "tight") else None)
    axes = figure.subplots(
        2, 2, gridspec_kw={"hspace": 0.1} if layout == "own grid" else {}
    ).ravel()
    for ax, draw in zip(axes, (spectra, sweep, paper, detection), strict=True):
        draw(ax).set_title("a later title")
    place = axes[0].get_position().bounds
    assert mc.plot.legend(axes[0]).get_position().bounds == pytest.approx(place)
    if layout == "tight later":
        figure.tight_layout()
    figure.set_dpi(200)
    figure.draw_without_rendering()
    for ax in axes:
        check_legend_is_clear(ax)
    if layout != "own grid":  # a row stays level
        assert axes[0].bbox.y0 == pytest.approx(axes[1].bbox.y0)


def test_a_title_may_be_a_file_name_that_is_not_unicode(ax):
    mc.Spectrum(RAMP, RAMP, np.array(True)).plot(ax, title="l\udce9.csv")
    ax.figure.draw_without_rendering()
    assert ax.get_title() == "l?.csv"


def test_a_figures_title_and_labels_stay_text(ax):
    curve = mc.figures.Curve("a", "exact", RAMP, RAMP + 1)
    mc.plot.figure(mc.figures.Figure(*[r"$\foo$"] * 3, False, [curve]), ax)
    ax.figure.draw_without_rendering()
    assert {ax.get_title(), ax.get_xlabel(), ax.get_ylabel()} == {r"\$\foo\$"}


def test_the_reference_is_named_by_the_caller(ax):
    assert entries(spectra(ax))[:2] == [r" _\$truth", "estimate"]
    spectrum = mc.Spectrum(RAMP, RAMP, np.array(True))
    assert entries(spectrum.plot(Figure().subplots(), reference=RAMP))[0] == "reference"


def test_a_new_figure_is_sharp_unless_the_user_chose_its_resolution():
    assert P7.plot().figure.dpi >= 150
    with pyplot.rc_context({"figure.dpi": 72}):
        assert P7.plot().figure.dpi == 72
    pyplot.close("all")


def dots(ax, label):
    """The times of the dots with this label, by the name of their row."""
    x, y = np.vstack([line.get_xydata() for line in ax.lines if line.get_label() == label]).T
    return {t.get_text(): sorted(x[y == t.get_position()[1]]) for t in ax.get_yticklabels()}


def test_the_times_drawn_are_those_that_each_channel_keeps(ax):
    mc.Pattern(7, [3, 0, 1]).plot(ax, quantity="times", periods=2)
    assert dots(ax, "sample kept") == {
        "all channels": [0, 1, 3, 7, 8, 10],
        "channel 0, offset 3": [3, 10],
        "channel 1, offset 0": [0, 7],
        "channel 2, offset 1": [1, 8],
    }
    assert dots(ax, "Nyquist instant")["all channels"] == [*range(14)]
    assert [line[0, 0] for line in ax.collections[0].get_segments()] == [0, 7]
    for bad in ({"quantity": "time"}, {"quantity": "times", "periods": 0}):
        with pytest.raises(ValueError, match=[*bad][-1]):
            P7.plot(ax, **bad)
    with pytest.raises(ValueError, match="must be a dict"):
        mc.plot.times(P7, ax)


def test_samplers_off_the_grid_or_of_other_periods_share_a_time_axis(ax):
    mc.plot.times({"board": BOARD, "short": mc.Pattern(3, [0, 2])}, ax)
    assert dots(ax, "sample kept") == {"board": [1.1, 3.5, 6.75], "short": [0, 2, 3, 5, 6]}


def test_only_a_search_on_the_grid_has_a_polish_and_a_bound(ax):
    assert entries(PICTURES["design"](ax)) == ["descent", "polish", "bound"]
    assert ax.lines[1].get_xdata().tolist() == [3, 4, 5, 6]
    free = mc.TimingDesign(BOARD, 1.0, RAMP[::-1], None, None, "ls")
    assert entries(free.plot(Figure().subplots())) == ["descent"]
