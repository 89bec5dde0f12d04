import csv
import gzip
import io
import os
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dqpp
from dqpp import InputError, InputWarning
from dqpp.io import limits
from dqpp.io.formats import _SIGNATURES
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.io.text import encoding
from dqpp.validation import notices

CLEAN = "time_s,red,ir\n0.00,1.5,-20\n0.02,0.25,30\n0.04,2.5,10\n0.06,0.5,40\n"
VALUES = [[1.5, 0.25, 2.5, 0.5], [-20, 30, 10, 40]]
LONG = "time_s,ir\n" + "".join(f"{row / 50:.2f},{118500 + row * 7 % 11}\n" for row in range(12))
SEEDED = settings(deadline=None, derandomize=True, database=None)

WAYS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be")},
    "code page": ("Messung März\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", " \n")},
    "no last line end": CLEAN.strip(),
    "padded with zeros": CLEAN + "\0" * 5000,
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n" * 3000,
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (" , ", "\t", "  ", "|", "; ")},
    **{f"decimal comma {mark!r}": CLEAN.replace(",", mark).replace(".", ",") for mark in ";\t "},
    "quoted decimal comma": "".join(f'"{line}"\n' for line in CLEAN.replace(",", '","').replace(".", ",").split()),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "full width": CLEAN.replace("0.00", "\uff10\uff0e\uff10"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "units": CLEAN.replace("time_s,red,ir", "Time,red,ir\n[s],V,V"),
    "strange units": CLEAN.replace("time_s,red,ir", "Time,red,ir\nseconds,lux,photons"),
    "names with spaces": CLEAN.replace(",", " ").replace("time_s", "Time [s]"),
    "titles": "# exported, today\nWard 3,,\n\n" + CLEAN,
    "details": "Patient,Anna,\nAge,31,\nWeek,38,2\nStart,10:00:00,\n" + CLEAN,
    "numbers in titles": "2024\n2024-03-05 10:00:00\n12,70.5,3\n" + CLEAN,
    "groups": ",Light,Light\n" + CLEAN,
    "rule": CLEAN.replace("ir\n", "ir\n------,---,--\n"),
    "header as a comment": "Ward 3\n# " + CLEAN,
    "comment among the rows": CLEAN.replace("0.04", "# moved, 2 cm\n0.04"),
    "empty row": CLEAN.replace("0.04", ",,\n0.04"),
    "footer": CLEAN + "\nEnd of data\nExported by: Anna, ward 3\n-----\n",
    "inch mark above a footer": CLEAN.replace("ir\n", "ir,note\n").replace("10\n", '10,5" gap\n') + "End\n",
    "margin": ",,,\n" + "".join(f",{line}\n" for line in CLEAN.split()),
    "remarks": CLEAN.replace("ir\n", "ir,note\n").replace("30\n", '30,"moved,\n2 cm"\n').replace("10\n", '10,5" gap\n'),
}


@pytest.mark.parametrize("way", WAYS)
def test_ways_of_saving_read_alike(read, way):
    recording = read(WAYS[way])
    assert (recording.fs, recording.channels, recording.data.tolist()) == (50, ("red", "ir"), VALUES)


@pytest.mark.parametrize("way", ["line end '\\r\\n'", "line end '\\r\\r\\n'", "utf-16", "remarks", "footer", "titles"])
@pytest.mark.parametrize("size", [4, 7, 30])
def test_it_does_not_matter_where_a_block_ends(read, monkeypatch, way, size):
    monkeypatch.setattr(encoding, "_BLOCK_CHARACTERS", size)
    assert read(WAYS[way]).data.tolist() == VALUES


@pytest.mark.parametrize(("name", "code_page"), [("Пульс плода", "cp1251"), ("胎児の脈波データ", "cp932")])
def test_another_code_page_is_named(read, name, code_page):
    with pytest.warns(InputWarning, match=code_page):
        assert read(CLEAN.replace("red", name).encode(code_page)).channels == (name, "ir")


def test_units_are_kept_and_need_not_be_typed(read):
    recording = read(CLEAN.replace("red,ir", "ECG  lead (µV),ir (left)").encode("cp1252"), channels=["ecg lead", "IR"])
    assert (recording.channels, recording.units) == (("ECG  lead (µV)", "ir (left)"), ("µV", ""))


def test_a_name_cannot_command_the_terminal(read):
    assert read(CLEAN.replace("red", "\x1b[31mred")).channels[0] == "[31mred"


def test_a_row_of_totals_is_left_out_with_a_word(read):
    with pytest.warns(InputWarning, match="line 6.*'Total'"):
        assert read(CLEAN + "Total,4.75,60\n").data.tolist() == VALUES


@pytest.mark.parametrize("kept", range(1, len("0.22,118500")))
def test_a_last_line_that_is_cut_anywhere_is_left_out(read, kept):
    with pytest.warns(InputWarning, match="last line, 13, is cut short"):
        recording = read(LONG[: LONG.index("0.22") + kept])
    assert recording.data.tolist() == [[118500 + row * 7 % 11 for row in range(11)]]


def test_a_packed_log_that_was_never_closed_keeps_its_whole_lines(read):
    with pytest.warns(InputWarning, match="gzip file that is cut short"):
        recording = read(gzip.compress(LONG.encode(), compresslevel=0)[:-12])
    assert recording.data.tolist() == [[118500 + row * 7 % 11 for row in range(11)]]


@pytest.mark.parametrize("mark", ["PULS_TRIGGER", "72"])
def test_spaces_may_part_rows_whose_last_column_is_seldom_filled(read, mark):
    rows = "".join(f"  {n / 50:.2f} PULS {500 + n % 7} {mark * (n % 40 == 39)}\n" for n in range(400))
    recording = read("time_s CHANNEL VALUE SIGNAL\n" + rows, channels=["VALUE"])
    assert (recording.fs, recording.data.tolist()) == (50, [[500 + n % 7 for n in range(400)]])


def test_a_last_line_that_is_whole_is_kept(read):
    assert read(LONG.strip()).data.shape == (1, 12)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("ppg\n\n1\n\n5\n\n2\n\n7\n\n", [[1, 5, 2, 7]]),
        ('ppg\n""\n1\n#N/A\n5\nNaN\n', [[np.nan, 1, np.nan, 5, np.nan]]),
        ("a,b\n,\n1,2\n\n5,1\n# note\n2,7\n", [[np.nan, 1, 5, 2], [np.nan, 2, 1, 7]]),
        ("Ward 3\n1.5,2\n5,1\n2,7\n", [[1.5, 5, 2], [2, 1, 7]]),
        ("3\n1.5,2\n5,1\n2,7\n", [[1.5, 5, 2], [2, 1, 7]]),
        ("ppg\n1,5\n-0,25\n2\n1,05\n", [[1.5, -0.25, 2, 1.05]]),
        ("a;b\n1;2\n" + "3;1\n5;0\n" * 150 + "2;7,5\n", [[1, *[3, 5] * 150, 2], [2, *[1, 0] * 150, 7.5]]),
        ("ppg,note\n" + "3,\n1,\n" * 600 + "2,moved\n", [[*[3, 1] * 600, 2]]),
    ],
)
def test_rows_without_a_clock_keep_their_places(read, text, values):
    np.testing.assert_array_equal(read(text, fs=10).data, values)


def test_a_numbered_column_is_not_given_its_number_as_a_sample(read):
    with pytest.warns(InputWarning, match="taken as names"):
        assert read("0\n" + "100.5\n99.25\n" * 10, fs=10).data.shape == (1, 20)


@pytest.mark.parametrize("header", ["FS1,FS2", "FS 1,FS 2", "a,sample_rate,740"])
def test_names_are_not_taken_for_a_stated_rate(read, header):
    text = header + "\n" + "".join(",".join([value] * len(header.split(","))) + "\n" for value in "15273")
    assert read(text, fs=10).channels == tuple(header.split(","))


def test_wavelengths_in_the_first_row_are_names(read):
    with pytest.warns(InputWarning, match="taken as names"):
        recording = read("740,850\n" + "0.5,0.7\n0.6,0.4\n" * 10, fs=10)
    assert (recording.channels, recording.data.shape) == (("740", "850"), (2, 20))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("1.5", "high"), "'high' on line 2"),
        (CLEAN.replace("0.00", "ERR"), "'ERR' on line 2"),
        (CLEAN.replace("40", "oops"), "'oops' on line 5"),
        (CLEAN.replace("30", "1_000"), "'1_000' on line 3"),
        (CLEAN.replace(",", ";").replace("30", "1,200"), "'1,200' on line 3"),
        (CLEAN.replace(",", " ").replace(" 0.25", ""), "2 cells on line 3"),
        (CLEAN.replace("0.04", "time_s,red,ir\n0.04"), "'time_s' on line 4"),
        (CLEAN.replace("0.04", "\0\0\0\0"), "not a text file"),
        (LONG + "0.24,1\n0.26,5\n" * 200 + "1,2,3\n1,2\n", "line 414 has more cells"),
        ("time_s,a,b\n0,1,2 mV\n0.1,4,1 mV\n0.2,2,3 mV\n", "'2 mV' on line 2"),
        (gzip.compress(LONG.encode())[:-8] + bytes(8), "gzip file that is damaged"),
        ("a b c\n" + "1 500\n2 510\n" * 9 + "3 72 505\n1 502\n", "2 cells on line 2"),
        (b"\x80\x04\x95\x05\0\0\0", "is a pickle"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_faults_are_named_with_their_line(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_limits_hold_for_what_a_small_file_unpacks_to(read, monkeypatch):
    with pytest.raises(InputError, match="line 1 is longer than the limit"):
        read(gzip.compress(b"1" * 3_000_000))
    with pytest.raises(InputError, match="5,000 channels or columns"):
        read(",".join("1" * 5000))
    monkeypatch.setattr(limits, "MAX_VALUES", 50_000)
    with pytest.raises(InputError, match="limit of 50,000 lines"):
        read(gzip.compress(b"1\n2\n" * 1_000_000), fs=10)
    with pytest.raises(InputError, match="of 60,001 samples are over the limit"):
        read("time_ms,a\n" + "".join(f"{row},{row % 7}\n" for row in [*range(9000), 60_000]))


def test_limits_are_above_the_longest_recordings_in_use():
    assert max(10 * 80 * 86_400, 5 * 8000 * 3600) < limits.MAX_VALUES
    assert limits.MAX_BYTES > 26 * 6 * 8000 * 3600


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=[CLEAN], daemon=True).start()
    assert dqpp.read(pipe).data.tolist() == VALUES


@settings(SEEDED, max_examples=150)
@given(
    rows=st.integers(1, 4).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(allow_infinity=False) | st.integers(-9999, 9999), min_size=width, max_size=width),
            min_size=6,
            max_size=30,
        )
    ),
    name=st.text('abcé脈 ,;"-', max_size=6),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    above=st.sampled_from(["", "# a note, 12\n", "Ward 3\n\n"]),
    below=st.sampled_from(["", "\n\n", "The end\n"]),
    packed=st.booleans(),
)
def test_any_table_reads_back(read, rows, name, separator, decimal, end, encoding, quoting, above, below, packed):
    names = tuple(f"x{name}{column}" for column in range(len(rows[0])))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n", quoting=quoting)
    writer.writerow(["time_s", *names])
    writer.writerows([repr(value).replace(".", decimal) for value in [n / 50, *row]] for n, row in enumerate(rows))
    content = (above + text.getvalue() + below).replace("\n", end).encode(encoding)
    recording = read(gzip.compress(content) if packed else content)
    assert (recording.fs, recording.channels) == (50, names)
    np.testing.assert_array_equal(recording.data, np.array(rows).T)


PIECES = [*"0123456789,,;.:\n\n\n\r\t -\"'#e\0", "nan", "inf", "x", "1e308", "10:00:01", "fs=5", "1/2/24 ", "\xff"]


@settings(SEEDED, max_examples=250)
@given(
    start=st.sampled_from([b"", b"time_s,a_bpm\n", b"n;sao2\n", b"time_s,source\n", b"\xff\xfe", CLEAN.encode()]),
    body=st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=40).map(lambda p: "".join(p).encode()),
    fs=st.sampled_from([None, 100]),
)
def test_any_bytes_give_a_result_or_our_own_error(tmp_path_factory, start, body, fs):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes(start + body)
    for reader in (lambda: dqpp.read(path, fs=fs), lambda: dqpp.read_rates(path, fs=fs), lambda: read_saturation(path)):
        try:
            with notices.collect():
                reader()
        except InputError as error:
            # The catch-all for the errors of libraries must not be what answers for our own parser.
            assert str(path) in str(error) or "channels is" in str(error)
            # Hypothesis also draws the signatures of other formats, which it finds in our source.
            is_other = not start and body.startswith((*_SIGNATURES, b"PK", b"fLaC"))
            assert is_other or "not what it seems" not in str(error)
