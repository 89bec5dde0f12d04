import numpy as np
import pytest

import dqpp
from dqpp.io.inputs import side_files
from dqpp.io.sidecars.reference import read_reference

PREGNANCY, ADULT = ["respiration", "maternal", "fetal"], ["respiration", "pulse"]


def read(tmp_path, text, sources=PREGNANCY, fs=None, columns=None):
    (file := tmp_path / "reference.csv").write_text(text)
    settings = {"reference": file.name, "reference_fs": fs, "reference_columns": columns}
    traces = read_reference(file, settings, dqpp.Recording(np.arange(30.0), 10), sources)
    return {name: (time_s.tolist(), bpm.tolist()) for name, (time_s, bpm) in traces.items()}


@pytest.mark.parametrize(
    ("text", "options", "found"),
    [
        ("140\n139\n141\n", {"fs": 1}, ["fetal"]),
        ("140\n139\n141\n", {"fs": 1, "sources": ADULT}, ["pulse"]),
        ("HR (bpm)\n140\n139\n141\n", {"fs": 1}, ["fetal"]),
        ("time_s,MHR\n0,140\n1,139\n2,141\n", {}, ["maternal"]),
        ("time_s,FHR,UC,MHR\n0,140,5,140\n1,139,9,139\n2,141,7,141\n", {}, ["maternal", "fetal"]),
        ("time_s,fetal_bpm,twin_bpm\n0,140,1\n1,139,1\n2,141,1\n", {}, ["fetal"]),
        ("time_s,a,b\n0,1,140\n1,1,139\n2,1,141\n", {"columns": {"fetal": "b"}}, ["fetal"]),
    ],
)
def test_references_as_laboratories_keep_them(tmp_path, text, options, found):
    assert read(tmp_path, text, **options) == dict.fromkeys(found, ([0, 1, 2], [140, 139, 141]))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("140\n139\n141\n", {}, "reference_fs="),
        ("time_s,a,b\n0,1,140\n1,1,139\n", {}, "reference_columns="),
        ("time_s,FHR1,FHR2\n0,120,140\n1,121,139\n", {}, "reference_columns="),
        ("time_s,FHR\n0,140\n1,139\n", {"sources": ADULT}, "no source here"),
        ("time_s,SaO2\n0,60\n1,59\n", {}, "holds saturations"),
    ],
)
def test_a_reference_that_could_be_misread_is_refused(tmp_path, text, options, cause):
    with pytest.raises(dqpp.InputError, match=cause):
        read(tmp_path, text, **options)


def test_a_rate_that_makes_it_far_longer_than_the_recording_is_doubted(tmp_path):
    with pytest.warns(dqpp.InputWarning, match="lasts 11 s, and the recording 3 s"):
        read(tmp_path, "140\n139\n" * 6, fs=1)


def test_a_star_stands_for_the_records_stem_and_never_for_anothers(tmp_path):
    for name in ("a01.hea", "a01.fqrs", "a02.hea"):
        (tmp_path / name).touch()
    assert side_files([tmp_path / "a01.hea", tmp_path / "a02.hea"], "*.fqrs", {}) == [tmp_path / "a01.fqrs", None]
