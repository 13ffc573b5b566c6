"""Tables as instruments, spreadsheets and scripts write them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mcjax.io import open_recording, read

X = [0.5, -1.25, 2.0, 0.125, -0.75, 1.5]
Y = [1.0, 0.25, -3.5, 0.0, 2.25, -0.5]


def rows(template):
    """One line a sample, from its index n, its time t at 1 kHz, and its values x and y."""
    samples = enumerate(zip(X, Y, strict=True))
    return "".join(template.format(n=n, t=n / 1000, x=x, y=y) + "\n" for n, (x, y) in samples)


def commas(text):
    return text.replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(saved, encoding, newline):
    text = "Time (µs),Température\n" + rows("{n},{x}")
    x, fs = read(saved(text.replace("\n", newline), encoding), channel="température")
    assert (x.tolist(), fs) == (X, 1e6)


TABLES = {
    "bare": (rows("{x}"), None),
    "bare decimal commas": (commas(rows("{x:.3f}")), None),
    "semicolons": (commas("Zeit [s];U\n" + rows("{t};{x}")), 1e3),
    "tabs": (commas("time\tU\n" + rows("{t}\t{x}")), 1e3),
    "spaces": ("Time (ms)   Voltage (V)\n" + rows("  {n}   {x}"), 1e3),
    "spaces and decimal commas": (commas("t U\n" + rows("{t} {x}")), 1e3),
    "quoted decimal commas": (commas('"t","U"\n' + rows('"{t}","{x}"')), 1e3),
    "title and blanks": ("Run 3, bench 2\n,\n\nt,U\n\n" + rows("{t},{x},\n,,") + "# end", 1e3),
    "savetxt": ("# made today\n# time_s volts\n" + rows("{t:e} {x:e}"), 1e3),
    "time last": ("U,time_ms\n" + rows("{x},{n}"), 1e3),
    "index": ("nr,time,U\n" + rows("{n},{t},{x}"), 1e3),
    "pandas": (",0\n" + rows("{n},{x}"), None),
    "untitled time": (rows("{t},{x}"), None),
    "time in unknown units": ("time,U\n" + rows("{n},{x}"), None),
    "dates": ("date,U\n" + rows("2024-01-0{n} 10:00:00,{x}"), None),
    "unit row": ("x-axis,1\nsecond,Volt\n" + rows("{t:+E},{x:+E}"), 1e3),
    "bracketed unit row": ("time,U\n[ms],-\n" + rows("{n},{x}"), 1e3),
    "full-width digits": (rows("{x}").replace("0.5", "０．５"), None),
    "rate comment": ("; Sample rate: 100 MHz\n" + rows("{x}"), 1e8),
    "rate with its unit first": ("Sampling rate (kHz),2.5\nU\n" + rows("{x}"), 2500),
    "rate with a decimal comma": (commas("# fs = 2.4 MS/s\n" + rows("{n};{x}")), 2.4e6),
    "rate with its unit in a cell": ("Sample rate,2.5,GS/s\n" + rows("{x}"), 2.5e9),
    "rate with its unit in brackets": ("Sample rate: 2.5 (MS/s)\n" + rows("{x}"), 2.5e6),
    "interval with its unit in a cell": ("Sample Interval;4;[ns]\nU\n" + rows("{x}"), 2.5e8),
    "rate beside another setting": ("# fs=1000, channels=1\n" + rows("{x}"), 1e3),
    "rate beside another cell": ("Sample rate,1000,Points,6\nU\n" + rows("{x}"), 1e3),
    "rate with an unknown unit in a cell": ("Sample rate,2.5,Msamples/sec\n" + rows("{x}"), None),
    "time after X": ("U,X\n" + rows("{x},{t}"), 1e3),
    "remarks": ("Sample No.,Comment,U\n" + rows("{n},fine,{x}"), None),
    "untitled labels": (rows("probe,{x}"), None),
    "rate as a formula": ("# fs = 125 MHz / 64\n# Sample Interval,1/48000\n" + rows("{x}"), None),
    "rate with two units": ("Sample rate (kHz),48,Hz\n" + rows("{x}"), None),
    "interval in minutes": ("Sample Interval,5,min\n" + rows("{x}"), None),
    "a unit for a title": ("in s,C1 in V\n" + rows("{t},{x}"), 1e3),
    "not interleaved": ("# not interleaved IQ\nInterleaved IQ,False\nU\n" + rows("{x}"), None),
    "unclear rate": ("# Sample rate: 48,000 Hz\n" + rows("{x}"), None),
    "interval": ("Model,MSO\nSample Interval,1e-3\nPoints,6\nTIME,CH1\n" + rows("{t},{x}"), 1e3),
    "increment": ("X,CH1,Start,Increment,\nSequence,Volt,-6e-3,1e-5\n" + rows("{n},{x},"), 1e5),
    "settings beside": (
        rows(",,,{t},{x},").replace(",,,0.001", "Sample Interval,1.0e-03,,0.001"),
        1e3,
    ),
    "signal called T": ("T\n" + rows("{x}"), None),
}


@pytest.mark.parametrize("name", TABLES)
def test_one_signal(saved, name):
    text, expected = TABLES[name]
    x, fs = read(saved(text))
    assert (x.tolist(), x.dtype, fs) == (X, np.float64, expected)


@pytest.mark.parametrize(
    "text",
    [
        rows("{x}{y:+}i"),
        rows(" ({x:e}{y:+e}j)"),
        rows("{x}{y:+}i").replace("+", " + "),
        rows("{t},{x}+{y}j"),
        commas(rows("{x}{y:+}i")),
        commas(rows("{n};{x}{y:+}i")),
    ],
)
def test_complex_values(saved, text):
    assert_array_equal(read(saved(text))[0], np.add(X, np.multiply(Y, 1j)))


def test_choosing_columns(saved):
    path = saved("t,Q (V),I (V)\n" + rows("{t},{y},{x}"))
    with pytest.raises(ValueError, match=r"0 'Q \(V\)', 1 'I \(V\)'.*--channel"):
        read(path)
    for channel in 1, "1", "i", "I (V)":
        assert read(path, channel=channel)[0].tolist() == X
    assert open_recording(path, channel=0).names == ("Q (V)",)
    assert_array_equal(read(path, iq=True)[0], np.add(X, np.multiply(Y, 1j)))


@pytest.mark.parametrize("transposed", [False, True])
def test_cosets(tmp_path, transposed):
    y = np.random.default_rng(0).normal(size=(4, 30))
    np.savetxt(path := tmp_path / "y.txt", y.T if transposed else y)
    assert_array_equal(read(path, cosets=4)[0], y)
    assert_array_equal(read(path, cosets=2, iq=True)[0], y[::2] + 1j * y[1::2])


def test_the_decimal_mark_can_be_named(saved):
    path = saved("1,5\n-2,25\n3,5\n")
    with pytest.raises(ValueError, match="two columns or one"):
        read(path)
    assert read(path, format="csv-comma")[0].tolist() == [1.5, -2.25, 3.5]
    assert read(path, format="csv-point", channel=1)[0].tolist() == [5, 25, 5]
    assert read(path, iq=True)[0].tolist() == [1 + 5j, -2 + 25j, 3 + 5j]


CLEAN = "t,U\n" + rows("{t},{x}")
FAULTS = {
    "gap": (CLEAN.replace("0.003,0.125\n", ""), "not evenly spaced.* line 5"),
    "empty cell": (CLEAN.replace("2.0", ""), "line 4, column 2: the value is missing"),
    "empty second cell": (CLEAN.replace("-1.25", ""), "line 3, column 2"),
    "word in the first row": (CLEAN.replace("0.5", "clipped"), "line 2, column 2"),
    "remark in the first row": (rows("{x},{y}").replace("0.5,", "about 0.5,"), "line 1, column 1"),
    "minus as brackets": (CLEAN.replace("-1.25", "(1.25)"), "line 3, column 2"),
    "error in the first row": ("U\n" + rows("{x}").replace("0.5", "#DIV/0!"), "line 2"),
    "quoted gap": (rows("{x}").replace("2.0", '""'), "line 3, column 1: the value is missing"),
    "spreadsheet error": (rows("{x}").replace("2.0", "#N/A"), "line 3"),
    "nan": (CLEAN.replace("2.0", "NaN"), "line 4, column 2: it holds NaN"),
    "infinity": (CLEAN.replace("2.0", "-inf"), "line 4, column 2: it holds NaN or infinity"),
    "extra cell": (CLEAN.replace("2.0", "2,0"), "line 4 has 3 cells"),
    "cut short": (CLEAN + "0.0\n", "line 8"),
    "second table": (CLEAN + CLEAN, "line 8"),
    "units in cells": ("a,b\n" + rows("{x} mV,{y}"), "'0.5 mV' is not a plain number"),
    "column stops early": ("a,b\n1.5,2.5\n" + rows("{x},"), "line 3, column 2"),
    "mixed marks": ("1,5;2\n1.5;3\n2,5;4\n", "line 2.*decimal mark"),
    "thousands": ('U\n"1,234"\n987\n"-2,001"\n', "thousands separator"),
    "two rates": ("# Sample rate: 2 kHz\n" + CLEAN, "two rates.*--fs"),
    "open quote": (CLEAN.replace("2.0", '"2.0'), "line 4 opens a quote"),
    "open quote after an inch mark": (
        "U,part,note\n" + '1.5,disk,ok\n2.5,5" disk,"bent\n' + "3.5,disk,ok\n" * 4,
        "line 3 opens a quote",
    ),
    "a letter alone": (rows("{x}{y:+}i").replace("2.0-3.5i", "i"), "line 3"),
    "pandas' titles, or samples": ("0,1\n" + rows("{x},{y}"), "line 1 could hold samples"),
    "the same, of whole numbers": ("0,1,2\n" + rows("7,{n},3"), "line 1 could hold samples"),
    "times alone": ("time\n" + rows("{t}"), "every column"),
    "titles alone": ("t,U\n", "no table"),
    "blank": ("\n \n", "no table"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_are_named(saved, name):
    text, message = FAULTS[name]
    with pytest.raises(ValueError, match=message):
        read(saved(text))


@pytest.mark.parametrize("template", ["{n}", "7c{n}", "ok", "nan"])
def test_a_titled_column_is_kept_whatever_its_values(saved, template):
    path = saved("I,Q\n" + rows(template + ",{x}"))
    with pytest.raises(ValueError, match="--channel"):
        read(path)
    for channel in 1, "Q":
        assert read(path, channel=channel)[0].tolist() == X


def test_a_signal_called_sample_is_no_counter(saved):
    with pytest.raises(ValueError, match="'fff' is not a plain number"):
        read(saved("trigger,sample\n" + rows("0,fff")))


def test_an_i_that_rises_evenly_is_paired(saved):
    assert_array_equal(
        read(saved("I,Q\n" + rows("{n},{x}")), iq=True)[0], range(6) + 1j * np.array(X)
    )


def test_a_signal_called_x_is_no_time_because_its_end_rises(saved):
    x = np.sin(np.arange(1000) / 150)
    path = saved("x,y\n" + "".join(f"{value},1\n" for value in x))
    assert_array_equal(read(path, channel=0, fs=1)[0], x)


@pytest.mark.parametrize(
    ("cell", "row"), [("", 3), ("OVER", 0), ("OVER", 3), ("NaN", 0), ("1.5 mV", 5)]
)
def test_a_bad_cell_matters_only_in_a_column_that_is_read(saved, cell, row):
    others = [*map(str, Y[:row]), cell, *map(str, Y[row + 1 :])]
    path = saved("n,A,B\n" + "".join(f"{n},{X[n]},{others[n]}\n" for n in range(6)))
    assert read(path, channel="A")[0].tolist() == X
    with pytest.raises(ValueError, match=f"line {row + 2}, column 3"):
        read(path, channel="B")


def test_a_logic_analyser_s_radices(saved):
    # The hexadecimal numbers all pass for decimal ones.
    path = saved(
        "Sample in Buffer,Sample in Window,TRIGGER,adc[11:0],state[11:0]\n"
        "Radix - UNSIGNED,UNSIGNED,UNSIGNED,SIGNED,HEX\n" + rows("{n},{n},0,-{n}7,7e{n}")
    )
    recording = open_recording(path, channel="adc[11:0]")
    assert recording.names == ("adc[11:0]",)
    assert recording.read().tolist() == [[-7, -17, -27, -37, -47, -57]]
    for options in {}, {"channel": 2}:
        with pytest.raises(ValueError, match=r"'state\[11:0\]' is in HEX.*--channel"):
            read(path, **options)


LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\t\n\t\nChannels\t2\t\t\n"
    "Samples\t6\t6\t\nX0\t0.0E+0\t0.0E+0\t\nDelta_X\t0.001000\t0.001000\t\n"
    "***End_of_Header***\t\t\t\nX_Value\tA\tB\tComment\n"
)


@pytest.mark.parametrize("spelling", [str, commas])
@pytest.mark.parametrize("time", ["{t:.6f}", ""])
def test_labview(tmp_path, time, spelling):
    text = spelling(LABVIEW + rows(time + "\t{x}\t{y}").replace("\n", "\tstarted\n", 1))
    (path := tmp_path / "x.lvm").write_text(text)
    y, fs = read(path, cosets=2)
    assert (y.tolist(), fs) == ([X, Y], 1e3)
    path.write_text(text.replace(spelling("0.001000\t\n"), spelling("0.002000\t\n")))
    with pytest.raises(ValueError, match="two rates"):
        read(path, channel="B")
    path.write_text(text + text[text.index("Channels") :])  # a second segment
    with pytest.raises(ValueError, match="another segment's header ends at line 21"):
        read(path, channel="B")


@pytest.mark.parametrize("title", ["X_Value", "time"])
def test_the_more_exact_of_a_header_and_its_times_gives_the_rate(saved, title):
    body = f"{title}\tU\n" + "".join(f"{n / 25_600:.6f}\t{X[n % 6]}\n" for n in range(2000))
    assert read(saved("Delta_X\t0.000039\n" + body))[1] == pytest.approx(25_600, rel=1e-5)
    assert read(saved("Delta_X\t3.90625e-5\n" + body))[1] == 25_600


@pytest.mark.parametrize(("start", "channel"), [("I,Q\n0,1\n-3,2\n", "Q"), ("0,1\n0.5,2\n", None)])
def test_a_first_row_of_0_and_1_is_kept_below_titles_or_above_times(saved, start, channel):
    text = start + "".join(f"{n / 2},{n * n}\n" for n in range(2, 7))
    assert read(saved(text), channel=channel)[0].tolist()[:3] == [1, 2, 4]


@pytest.mark.parametrize("options", [{}, {"iq": True}, {"channel": "CH1"}])
def test_i_and_q_on_alternate_rows(saved, options):
    exact = np.array(X).view(complex)
    header = "Sample Interval,1e-3\nIQ_centerFrequency,1e+07\nIQ_span,400\n\nTIME,CH1\n"
    recording = open_recording(saved(header + rows("{t},{x}")), **options)
    assert (recording.fs, recording.center) == (500, 1e7)
    assert_array_equal(recording.read()[0], exact)
    path = saved("# Interleaved I/Q\n# fs = 1 kHz\nCH1\n" + rows("{x}") + "7\n")
    with pytest.raises(ValueError, match="of the rows or of the pairs"):
        read(path, **options)
    with pytest.warns(RuntimeWarning, match="an I with no Q"):
        assert_array_equal(read(path, fs=1, **options)[0], exact)


def test_an_index_that_may_or_may_not_count_a_ramp_is_refused(saved):
    path = saved("A,Час,B\n" + rows("{x},{n},{y}"))
    assert (read(path, channel=0)[0].tolist(), read(path, channel="B")[0].tolist()) == (X, Y)
    with pytest.raises(ValueError, match=r"'Час' rises evenly.*to a title"):
        read(path, channel=1)


def test_titled_i_and_q_are_found_among_other_columns(saved):
    path = saved("TRIGGER,adc_q[11:0],state,adc_i[11:0]\n" + rows("0,{y},idle,{x}"))
    assert_array_equal(read(path, iq=True)[0], np.add(X, np.multiply(Y, 1j)))


def test_two_titles_outweigh_leading_zeros(saved):
    assert read(saved("sample,adc\n" + rows("{n},05{n}")))[0].tolist() == [*range(50, 56)]


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "shift_jis"])
def test_another_code_page_garbles_no_number(saved, encoding):
    assert read(saved("t,Напряжение\n" + rows("{t},{x}"), encoding))[0].tolist() == X


def test_a_given_rate_overrules_rounded_times(saved):
    path = saved("t,U\n" + rows("{t:.4f},{x}").replace("0.0010", "0.0015"))
    x, fs = read(path, fs="1k")
    assert (x.tolist(), fs) == (X, 1e3)


def test_public_oscilloscope_export(recordings):
    path = recordings / "csvtest.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=5, encoding="utf-8-sig")
    y, fs = read(path, cosets=2)
    assert fs == 1e8
    assert_array_equal(y, expected.T)
