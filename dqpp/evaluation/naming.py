"""What methods and cases are called in a paper, and the order of the sources."""

import re
from collections.abc import Iterable, Mapping

_METHODS = {
    "anc_comb": "ANC and comb",
    "anc_comb_paper": "ANC and comb (as published)",
    "anc_fusion": "ANC and fusion",
    "anc_fusion_paper": "ANC and fusion (as published)",
    "constant": "Constant 140 bpm",
    "dqpp": "DQPP (pre-trained)",
    "dqpp_paper": "DQPP (as published)",
    "harmonic": "Joint harmonic fit",
    "joint": "Joint tracker",
    "masking": "Spectral masking",
    "repet_extended": "REPET extended",
    "rttraq": "RT-TRAQ",
    "rttraq_preprocessed": "RT-TRAQ (preprocessed)",
    "stft_preprocessed": "STFT (preprocessed)",
    "vold_kalman": "Vold-Kalman",
    "vold_kalman_refined": "Vold-Kalman (refined)",
    **{name: name.upper() for name in ("dpt", "emd", "nmf", "repet", "stft", "vmd")},
}
_NOTES = {
    "dqpp_paper": "DQPP (as published) is dqpp_paper, the published method of Saffarpour et al.",
    "dqpp": "DQPP (pre-trained) is dqpp, which is not the published method: networks correct the joint harmonic fit.",
}
_PLACES = {"fetal": 0, "respiration": 2}
_GROUPS = re.compile(r"(?<= )\+*(method|tracker|light|mixture\.sources|mixture)\.")


def method_titles(entries: Iterable[str]) -> dict[str, str]:
    """For each entry of ``methods``, as in "Spectral masking, window_s=4". A user's own method keeps its name."""
    words = {entry: _GROUPS.sub("", entry).split() for entry in entries}
    return _if_distinct({entry: ", ".join([_METHODS.get(name, name), *keys]) for entry, (name, *keys) in words.items()})


def case_titles(entries: Iterable[str]) -> dict[str, str]:
    """For each case, its name, and a generated one's keys without their groups."""
    return _if_distinct({entry: _GROUPS.sub("", entry) for entry in entries})


def method_notes(entries: Iterable[str]) -> list[str]:
    """Sentences for a caption, on methods that a reader could mistake for each other."""
    names = {entry.split()[0] for entry in entries}
    return [note for name, note in _NOTES.items() if name in names]


def fetus_first(sources: Iterable[str]) -> list[str]:
    """Each once, and breathing last. Others go from last to first, as a case lists them from strong to faint."""
    return sorted(reversed(dict.fromkeys(sources)), key=lambda name: _PLACES.get(name.casefold(), 1))


def _if_distinct(titles: Mapping[str, str]) -> dict[str, str]:
    """An entry that would share its title stays as it was written."""
    taken = list(titles.values())
    return {entry: title if taken.count(title) == 1 else entry for entry, title in titles.items()}
