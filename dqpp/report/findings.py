"""A result in a few words and figures."""

from dqpp.report.html import shown
from dqpp.separation import Separation
from dqpp.tracking import CONFIDENT, Track, is_found, rates_in_words

Figures = dict[str, float | str | None]


def rate_sentence(track: Track, source: str) -> str:
    """What a page says of the source that matters most."""
    bpm, share = (rates_found(track)[1][f"{source}_{figure}"] for figure in ("bpm", "confident_share"))
    if bpm is None:
        return f"No {source} rate was found."
    return f"The {source} rate has a median of {shown('bpm', bpm)}, and is confident {share:.0%} of the time."


def rates_found(track: Track) -> tuple[str, Figures]:
    """Each source's median rate where it is confident, and how often that is."""
    figures = Figures()
    for name, bpm in track.bpm.items():
        sure = bpm[track.confidence[name] >= CONFIDENT]
        figures[f"{name}_bpm"] = round(float(sure.median()), 2) if is_found(track.confidence[name]) else None
        figures[f"{name}_confident_share"] = round(len(sure) / len(bpm), 3)
    return rates_in_words(track), figures


def sources_found(separation: Separation) -> tuple[str, Figures]:
    """Each source's median rate and, if the method knows it, its signal-to-noise ratio."""
    words, figures = [], Figures()
    for name, wave in separation.sources.items():
        found = bool(wave.nan_to_num().any())
        words.append(name if found else f"{name} (not found)")
        figures[f"{name}_bpm"] = round(float(separation.rates_bpm[name].median()), 1) if found else None
        if separation.snr_db is not None:
            figures[f"{name}_snr_db"] = round(float(separation.snr_db[name].nanmedian()), 1) if found else None
    return f"{', '.join(words)} at {separation.fs:g} Hz", figures
