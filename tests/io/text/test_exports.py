"""Text as instruments, terminals and spreadsheets of other countries write it."""

import json

import numpy as np
import pytest

import dqpp
from dqpp import InputError, InputWarning
from dqpp.io.from_settings import given_rates, read_moving
from dqpp.validation import notices

ROWS = 120
RED, IR = (np.round(level + 60 * np.sin(np.arange(ROWS) / 3 + level)).astype(int) for level in (89_500, 119_500))
BOTH = [RED.tolist(), IR.tolist()]


def lines(form, end="\r\n", red=RED, ir=IR):
    """A line for each row at 50 Hz, with the fields n, t, clock, red and ir."""
    fields = ({"n": n, "t": n / 50, "clock": f"10:15:{n / 50:06.3f}", "red": red[n], "ir": ir[n]} for n in range(ROWS))
    return "".join(form.format(**row) + end for row in fields)


LABCHART = (
    "Interval=\t0.02 s\nExcelDateTime=\t4.5356427083333333e+04\t05/03/24 10:15:00.000000\nTimeFormat=\tStartOfBlock\n"
    "DateFormat=\nChannelTitle=\tRed light\tIR\nRange=\t10.000 V\t10.000 V\n"
)
SCALES = "UnitName=\tmmHg\t*\nTopValue=\t56.44\t180.8\nBottomValue=\t-0.09\t-0.96\n"


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("scales", ["", SCALES])
@pytest.mark.parametrize("lead", ["", "{t}\t", "{t}\t3/5/2024\t", "3/5/2024\t{t}\t"])
def test_labchart(read, lead, scales, decimal):
    rows = lines(lead + "{red}.0\t{ir}.0").replace("\r", "\t#* moved 2 cm \r", 1)
    recording = read((LABCHART + scales + rows).replace(".", decimal))
    assert (recording.channels, recording.fs, recording.data.tolist()) == (("Red light", "IR"), 50, BOTH)
    assert (recording.units, recording.clock_s) == (("mmHg", "") if scales else None, 1_709_633_700)


def test_labchart_blocks_are_chosen_by_number(read):
    text = LABCHART + lines("{t}\t{red}\t{ir}") + LABCHART.replace("0.02", "0.01") + lines("{ir}\t{red}")
    assert read(text, channels=["block1"]).data.tolist() == BOTH
    assert (read(text, channels=["block2.IR"]).fs, read(text, channels=["block2"]).data.tolist()) == (100, BOTH[::-1])
    with pytest.raises(InputError, match=r"channels=\[block1.Red light,block1.IR\]"):
        read(text)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("sec\tCH1\tCH40\t\n\t120\t120\t\n", "{t}\t{red}\t{ir}\t"),
        ("milliSec,CH1,CH40,\n,120 samples,120 samples,\n", "{n}e1,{red},{ir},"),
        ("CH1\tCH40\t\n120\t120\t\n", "{red}\t{ir}\t"),
        ("sec\tCH1\tCH40\t\n", "{t}\t{red}\t{ir}\t"),
    ],
)
def test_biopac(read, header, row):
    step = 10 if "milli" in header else 20
    top = f"a.acq\nRecording on: 2024-03-05 10:15:00.000\n{step} msec/sample\n2 channels\nRed, raw\nVolts\nPPG\nmV\n"
    recording = read(top + header + lines(row))
    assert (recording.channels, recording.units) == (("Red, raw", "PPG"), ("Volts", "mV"))
    assert (recording.fs, recording.clock_s, recording.data.tolist()) == (1000 / step, 1_709_633_700, BOTH)
    assert read(top + header + lines(row), channels=["CH40"]).channels == ("PPG",)


def test_opensignals_with_two_devices(read):
    device = {"column": ["nSeq", "DI", "CH1"], "label": ["CH1"], "sampling rate": 50}
    device |= {"date": "2024-3-5", "time": "10:15:0.5"}
    said = json.dumps({"b": device | {"position": 1}, "a": device | {"position": 0}})
    recording = read(
        f"# OpenSignals Text File Format\n# {said}\n# EndOfHeader\n" + lines("{n}\t0\t{red}\t{n}\t1\t{ir}\t")
    )
    assert (recording.channels, recording.fs, recording.clock_s) == (("CH1-3", "CH1-6"), 50, 1_709_633_700.5)
    assert recording.data.tolist() == BOTH


@pytest.mark.parametrize("time", ["timestamp_s", "t_s"])
def test_an_evaluation_kit_with_a_register_dump(read, time):
    dump = "r0,r1,r2,r3,r4,r5\nr6,r7,0,0,Pre,B3\n0x36,0x5b,0xae,0x80,0x8c,0x02\nstart time,1709633700000\n"
    recording = read(f"{dump}{time},sampleNum,tagLED1,LED1,LED2,RTC,val,\n" + lines("{t},{n},2,{red},{ir},,,"))
    assert (recording.channels, recording.fs, recording.data.tolist()) == (("LED1", "LED2"), 50, BOTH)


STAMPS = ["{clock} -> ", "[{clock}] ", "[2024-03-05 {clock}]", "{clock} > ", "{clock}: ", "{clock} ", "[ {t:9.6f}] "]
STAMPS += ["2024-03-05 {clock}\t", "[Tue Mar 05 {clock} 2024] ", "({clock}) ", "2024-03-05T{clock}Z "]
STAMPS += ["05.03.2024 {clock} [RX] - ", "{t:.3f}: "]
LABELLED = ["red={red} ir={ir}", "red:{red},ir:{ir}", "red[{red}] ir[{ir}]", '{{"red": {red}, "ir": {ir}}}']
LABELLED += ["red = {red} mV\tir = {ir} mV No finger?", ">red:{red}\n>ir:{ir}"]


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize("sent", ["{red},{ir}", "{red}.0, {ir}.0,", "red={red}, ir={ir}", "({red}, {ir})"])
def test_a_terminal_stamps_each_line(read, stamp, sent):
    start = stamp.format(clock="10:14:59.000", t=0)
    recording = read(f"{start}MAX30102 ready, at last...\n{start}red,ir\n" + lines(stamp + sent))
    assert (recording.channels, recording.fs, recording.data.tolist()) == (("red", "ir"), 50, BOTH)


def test_a_stamped_line_that_is_garbled_costs_its_own_sample(read):
    with pytest.warns(InputWarning, match="line 51, and any like it"):
        recording = read(lines("{clock} -> {red} {ir}").replace(f"01.000 -> {RED[50]}", "01.000 -> "))
    assert (recording.channels, np.flatnonzero(np.isnan(recording.data[0])).tolist()) == (("1", "2"), [50])


@pytest.mark.parametrize("sent", LABELLED)
def test_labelled_values(read, sent):
    recording = read("Initializing...\nSample rate: 50\n" + lines(sent))
    assert (recording.channels, recording.fs, recording.data.tolist()) == (("red", "ir"), 50, BOTH)


def test_a_label_before_several_values_or_a_decimal_comma(read):
    listed = read(lines("I ({n}) ppg: {red},{ir}"), fs=50)
    assert (listed.channels, listed.data.tolist()) == (("ppg.1", "ppg.2"), BOTH)
    assert read(lines("a={red},5;b={ir},05"), fs=50).data.tolist() == [(RED + 0.5).tolist(), (IR + 0.05).tolist()]


def test_notes_and_states_in_a_table_are_neither_labels_nor_sensors(read):
    assert read("red,note\n" + lines("{red},mode=1"), fs=50).channels == ("red",)
    rows = "".join(f"{n / 50},{'ok' if n % 7 else 'beat'},{RED[n]}\n" for n in range(ROWS))
    assert read("time_s,type,red\n" + rows).data.tolist() == BOTH[:1]


@pytest.mark.parametrize("start", [b"Initializing...\r\n", b"Ready\n", b"\0\r\n", b"\x03\xf8\0l\x9c|\0\n\0\x0012,3\n"])
def test_what_a_board_says_as_it_starts(read, start):
    assert read(start + lines("{red},{ir}").encode(), fs=50).data.tolist() == BOTH


@pytest.mark.parametrize("header", ["1,2,3,4,5,6", "1,2", "0,1"])
def test_a_header_that_numbers_the_columns(read, header):
    with notices.collect():
        recording = read(f"{header}\n" + lines("{red},{ir}"), fs=50)
    assert (recording.channels, recording.data.tolist()) == (tuple(header.split(",")[:2]), BOTH)


def turns(own, other):
    """Rows at 50 Hz among others at 20 Hz."""
    rows = [(n / 50, own.format(RED[n])) for n in range(ROWS)] + [
        (n / 20 + 0.001, other.format(n % 7)) for n in range(48)
    ]
    return "".join(f"{time_s:.3f},{row}\n" for time_s, row in sorted(rows))


@pytest.mark.parametrize(
    ("text", "ppg", "belt"),
    [
        ("time_s,ppg,belt\n" + turns("{},", ",{}"), "ppg", "belt"),
        ("time_s,sensor,value\n" + turns("ppg,{}", "belt,{}"), "ppg.value", "belt.value"),
        (turns("ppg={}", "belt={} x=1"), "ppg", "belt"),
    ],
    ids=["columns", "names", "labels"],
)
@pytest.mark.filterwarnings("ignore:.*states no unit")
def test_sensors_on_alternating_rows(read, text, ppg, belt):
    fast, slow = read(text, channels=[ppg]), read(text, channels=[belt])
    assert (fast.fs, fast.data.tolist(), slow.fs, slow.data[0].tolist()) == (
        50,
        BOTH[:1],
        20,
        [n % 7 for n in range(48)],
    )
    with pytest.raises(InputError, match="Choose from one group"):
        read(text)


def test_an_accelerometer_on_rows_of_its_own_is_motion(tmp_path):
    (path := tmp_path / "a.csv").write_text("time_s,ppg,acc_x\n" + turns("{},", ",{}"))
    with pytest.warns(InputWarning, match=r"motion=\[acc_x\]"):
        assert dqpp.read(path).data.tolist() == BOTH[:1]
    keys = dict.fromkeys(["channels", "fs", "motion_file", "motion_fs"]) | {"motion": ["acc_x"]}
    assert [part.fs for part in read_moving(path, keys)] == [50, 20]


def test_a_slower_column_has_its_own_rate(read):
    text = "time_s,ppg,belt\n" + "".join(f"{n / 50},{RED[n]},{'' if n % 5 else IR[n]}\n" for n in range(ROWS))
    assert (read(text, channels=["belt"]).fs, read(text, channels=["belt"]).data[0].tolist()) == (10, BOTH[1][::5])


def test_a_cameras_frames_are_resampled(read):
    steps = np.r_[[1 / 30] * 600, 2, [1 / 22] * 300] * np.random.default_rng(0).uniform(0.7, 1.3, 901)
    time_s = np.r_[0, steps.cumsum()].round(3)
    with pytest.warns(InputWarning, match="resampled to (29|30) Hz"):
        recording = read("time_ms,R\n" + "".join(f"{1000 * t:.0f},{np.sin(7 * t):.5f}\n" for t in time_s))
    expected = np.where((recording.time_s > time_s[600]) & (recording.time_s < time_s[601]), np.nan, 1)
    np.testing.assert_allclose(recording.data[0], expected * np.sin(7 * recording.time_s), atol=0.03)


def test_a_boards_clock_that_wraps_round(read):
    recording = read("time_us,a\n" + "".join(f"{(20_000 * n - 10**6) % 2**32},{RED[n]}\n" for n in range(ROWS)))
    assert (recording.fs, recording.data.tolist()) == (50, BOTH[:1])


def localised(value, thousands, decimal, digits):
    return f"{value:,.{digits}f}".translate({ord(","): thousands, ord("."): decimal})


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize(("thousands", "decimal"), [",.", ".,", " ,", " .", "\xa0,", "\u202f,", "'.", "\u2019."])
def test_thousands_are_read_or_refused_and_never_misread(read, thousands, decimal, separator, header):
    for level, digits, width in [(1000, 0, 1), (1000, 3, 2), (2500, 2, 1), (119_000, 0, 2), (1_200_000, 1, 2)]:
        values = (level + 90 * np.sin(np.arange(60) / 3 + np.arange(width)[:, None])).round(digits)
        rows = [[localised(value, thousands, decimal, digits) for value in row] for row in values.T]
        rows = [[f'"{cell}"' if separator in cell and header else cell for cell in row] for row in rows]
        text = "".join(separator.join(row) + "\n" for row in [["red", "ir"][:width]] * header + rows)
        try:
            with notices.collect() as warned:
                found = read(text, fs=50).data
        except InputError:
            if separator in ";\t" or header:
                found = read(text, fs=50, delimiter=separator, decimal=decimal).data
                assert found.tolist() == values.tolist(), text[:60]
            continue
        # Nothing tells 119.042 from a decimal, but only a semicolon makes that likely enough for a warning.
        is_hidden = thousands == "." and (level, digits) == (119_000, 0) and (warned or separator != ";")
        assert is_hidden or found.tolist() == values.tolist() or (warned and not header), text[:60]


@pytest.mark.parametrize(
    ("text", "readings", "keys", "first"),
    [
        ("a;b\n" + "1,200;3\n1,300;4\n" * 3, "For 1.2, add decimal=comma. For 1200", {"decimal": "point"}, [1200, 3]),
        ("a\n" + "998\n1.002\n" * 3, "For 1.002, add decimal=point. For 1002", {"decimal": "comma"}, [998]),
        ("a\n" + "-998\n-997\n" * 900 + "-1.002\n", "For -1.002, add", {"decimal": "comma"}, [-998]),
        ("a\n" + "1,5\n2,25\n" * 3, "two numbers 1 and 5, or the one number 1.5", {"decimal": "comma"}, [1.5]),
        ("a\n" + "1,5\n2,25\n" * 3, "For two, add delimiter=comma", {"delimiter": "comma"}, [1, 5]),
        ("1 499\n1 502\n" * 9, "1 and 499, or the one number 1499", {"delimiter": "none"}, [1499]),
        (lines("{n}.5\t{red},{ir}").replace(".5", "e-1"), "or the two numbers", None, None),
    ],
    ids=range(7),
)
def test_two_readings_are_shown_and_a_key_chooses(read, text, readings, keys, first):
    with pytest.raises(InputError, match=readings):
        read(text, fs=50)
    assert keys is None or read(text, fs=50, **keys).data[:, 0].tolist() == first


def test_the_headers_line_can_be_given(read):
    text = "gain~offset\n3~4\n7~8\n660~940\nV~V\n" + lines("{red}~{ir}")
    recording = read(text, fs=50, delimiter="~", header_line=4)
    assert (recording.channels, recording.units, recording.data.tolist()) == (("660", "940"), ("V", "V"), BOTH)
    assert read("Ward,three\n" + lines("{red},{ir}"), fs=50, header_line=0).channels == ("1", "2")
    assert read("a,1\n" * 1500 + "x,y\n" + lines("{red},{ir}"), fs=50, header_line=1501).data.tolist() == BOTH


def test_a_file_beside_the_recording_has_keys_of_its_own(tmp_path):
    (path := tmp_path / "rates.csv").write_text("time_s;fetal_bpm\n0;140,125\n9;141,250\n")
    keys = {"sources": {"names": ["fetal"]}, "rates": str(path), "rate_columns": None, "rates_fs": None}
    with pytest.raises(InputError, match=r"add decimal='\{rates:comma\}'"):
        given_rates(path, keys | {"decimal": "comma"}, None)
    for traces in (given_rates(path, keys | {"decimal": {"rates": "comma"}}, None), dqpp.read_rates(path, decimal=",")):
        assert traces["fetal"][1].tolist() == [140.125, 141.25]


@pytest.mark.parametrize(
    ("start", "doubt", "first_s"),
    [
        ('""\n', "no value on line 1", 1),
        ("FHR\n140\n\n", "no value on line 3", 0),
        ("ca. 141\n", "the column's name", 0),
    ],
)
def test_what_may_shift_a_bare_column_of_rates_is_named(tmp_path, start, doubt, first_s):
    (path := tmp_path / "FHR.csv").write_text(start + "140\n143\n141\n")
    name = start.split("\n")[0].strip('"') or "1"
    with pytest.warns(InputWarning, match=doubt):
        assert dqpp.read_rates(path, {"fetal": name}, fs=1)["fetal"][0][0] == first_s


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"delimiter": "tabs"}, "Did you mean tab"),
        ({"decimal": 1}, "Choose from: point, comma"),
        ({"header_line": -1}, "0 for none"),
        ({"header_line": 999}, "no rows of numbers below line 999"),
    ],
)
def test_wrong_keys_are_named(read, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(lines("{t},{red}"), **keys)
