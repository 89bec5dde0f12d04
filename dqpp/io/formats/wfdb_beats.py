"""The beats of a WFDB annotation file, through ``wfdb``."""

from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits
from dqpp.io.contents import settled_rate
from dqpp.io.faults import is_file, library_errors
from dqpp.io.formats import wfdb_header
from dqpp.recording import Floats

SOURCES = {".fqrs": "fetal", ".mqrs": "maternal", ".qrs": None, ".atr": None}
"""The suffixes of annotation files, and whose beats each is known to hold."""

_BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
_MAX_BYTES = 20_000_000


def annotated_beats_s(path: Path, fs: float | None) -> Floats:
    """The times of the annotations that are beats. ``fs`` is needed if neither the file nor its header states it."""
    with library_errors(path):
        limits.check_size(path, path.stat().st_size, _MAX_BYTES, "bytes")
        # wfdb.rdann never returns from a first note that it does not know, so its steps are taken here.
        annotation = wfdb_header.library().io.annotation
        pairs = np.frombuffer(path.read_bytes(), np.uint8).reshape(-1, 2)
        samples, codes, *_, notes = annotation.proc_ann_bytes(pairs, None)
    beats = [label.label_store for label in annotation.ann_labels if label.symbol in _BEAT_SYMBOLS]
    stated = next((float(found[1]) for note in notes if (found := annotation.rx_fs.match(note))), None)
    if not stated and is_file(header := path.with_suffix(wfdb_header.SUFFIX)):
        stated = wfdb_header.frame_hz(header)
    if not (stated or fs):
        raise InputError(f"{path} counts samples, and its record's header is not beside it. Add rates_fs=HZ.")
    return np.asarray(samples)[np.isin(codes, beats)] / settled_rate(path, stated, fs)
