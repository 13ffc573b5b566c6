"""The curves that are drawn from a sweep or a detection."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

import mcjax as mc


@pytest.fixture
def ax():
    return Figure().subplots()


def table_of(patterns, levels=(1.0,), solvers=("ls", "ml"), is_snr=False):
    """`patterns` maps each name to its channels, at a period of 20."""
    level, pattern, solver = map(
        np.array, zip(*itertools.product(levels, patterns, solvers), strict=True)
    )
    channels = np.array([patterns[name] for name in pattern])
    nmse = np.where(solver == "ls", 3, 2) / channels / level
    columns = {"level": level, "length": 0 * channels + 9, "pattern": pattern, "solver": solver}
    columns |= {"channels": channels, "ratio": channels / 20, "bound": 1 / channels / level}
    return mc.Sweep(columns | {"nmse": nmse, "nmse_stderr": nmse / 9}, is_snr=is_snr)


def curves(ax):
    lines = {bars.get_label(): bars[0] for bars in ax.containers}
    return lines | {line.get_label(): line for line in ax.lines if line.get_label()[0] != "_"}


def test_patterns_of_one_family_go_on_an_axis_of_numbers_with_their_bound(ax):
    lines = curves(table_of({"8 of 20": 8, "5 of 20": 5}).plot(ax))
    assert [*lines] == ["ls", "ml", "Cramér-Rao bound"]
    assert ax.get_xlabel().startswith("compression ratio")
    np.testing.assert_allclose(lines["Cramér-Rao bound"].get_xydata(), [[0.25, 0.2], [0.4, 0.125]])


def test_families_of_the_same_sizes_get_a_curve_each(ax):
    patterns = {"5 of 20": 5, "8 of 20": 8, "mixer, 5 of 20": 5, "mixer, 8 of 20": 8}
    lines = curves(table_of(patterns, solvers=["ls"]).plot(ax, x="channels"))
    assert [*lines] == ["pattern", "mixer", "pattern, Cramér-Rao bound", "mixer, Cramér-Rao bound"]
    assert all(line.get_xdata().tolist() == [5, 8] for line in lines.values())


def test_a_second_pattern_of_one_size_leaves_the_curve_whole(ax):
    table = table_of({"5 of 20 #0": 5, "8 of 20": 8, "5 of 20 #2": 5}, solvers=["ls"])
    lines = curves(table.plot(ax, x="ratio"))
    assert [len(lines[name].get_xdata()) for name in ("pattern", "5 of 20 #2")] == [2, 1]
    named = curves(table.plot(Figure().subplots(), x="pattern"))
    assert {line.get_linestyle() for line in named.values()} == {"None"}


@pytest.mark.parametrize(("is_snr", "label"), [(True, "SNR (dB)"), (False, "level (dB)")])
def test_no_two_curves_differ_by_colour_alone_even_from_two_calls(ax, is_snr, label):
    table_of({"a": 5, "b": 8}, [1, 10], is_snr=is_snr).plot(ax)
    table_of({"a": 5}, [1, 10], ["nnls", "somp"], is_snr).plot(ax)
    markers = [bars[0].get_marker() for bars in ax.containers]
    assert len({*markers}) == len(markers) == 6
    assert ax.get_xlabel() == label


def test_a_detection_draws_a_full_rate_that_is_shared_once(ax):
    alarms, hits = np.array([[99, 5, 0]] * 4), np.array([[[99, n, 0]] for n in (30, 90, 50, 90)])
    samplers = {"length": np.full(4, 9), "pattern": np.repeat(["a", "b"], 2)}
    samplers |= {"channels": np.repeat([3, 4], 2), "ratio": np.repeat([0.3, 0.4], 2)}
    found = mc.Detection(
        ("ls", "full rate") * 2, np.ones(1), 0.06, alarms, 99, hits, 99, samplers=samplers
    )
    assert [*curves(found.plot(ax, x="level"))] == ["a, ls", "full rate", "b, ls"]
    lines = curves(found.plot(Figure().subplots(), x="ratio"))
    np.testing.assert_allclose(lines["ls"].get_xydata(), [[0.3, 30 / 99], [0.4, 50 / 99]])
    with pytest.raises(ValueError, match="x must be one of"):
        found.plot(ax, x="sensors")
