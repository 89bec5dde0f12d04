"""The one table of what the population holds. Whatever a tracker must not rely on is drawn widely here."""

from dataclasses import dataclass

import numpy as np

from synth.randomness import log_uniform


@dataclass(frozen=True)
class Range:
    """Uniform between two values, or uniform in its logarithm. It is 0 in all but a ``share`` of the draws."""

    low: float = 1.0
    high: float = 1.0
    log: bool = False
    share: float = 1.0


def _db(low_db: float, high_db: float, share: float = 1.0) -> Range:
    """An amplitude, over that of the strongest pulse."""
    return Range(10 ** (low_db / 20), 10 ** (high_db / 20), log=True, share=share)


RANGES = {
    # The strongest pulse
    "pulse_bpm": Range(55, 125),
    "slow_pulse_bpm": Range(33, 58),
    "fast_pulse_bpm": Range(120, 245),
    "exercising_bpm": Range(66, 180),
    "pulse_unrest": Range(0.02, 1.3, log=True),  # times swings of about 10 bpm
    "deep_modulation": Range(1, 3, share=0.35),  # of each beat by breathing; 1 changes heights by up to 25 %
    "short_systole": Range(0.45, 1, share=0.3),  # times a beat's usual width
    "upper_harmonic": _db(-8, 8, 0.08),  # one of the second to fourth, which a vessel or a filter favours
    "textbook_pulse": Range(share=0.08),  # a sum of a few sines
    "restless_pulse": Range(share=0.3),  # with odd beats, jolts and fades
    "reshaping": _db(-42, -16, 0.9),  # what else breathing does to the beat's shape
    "far_sidebands": _db(-48, -21, 0.65),  # from the sharp edges of a breath
    # Breathing
    "breath_bpm": Range(5.5, 30, log=True),
    "panting_bpm": Range(30, 60, share=0.14),
    "ventilated": Range(share=0.5),
    "no_breathing": Range(share=0.12),
    "breath": _db(-3, 12, 0.5),  # in a single sensor's baseline; the others have a weak one
    "breath_harmonics": _db(-26, -7, 0.5),  # the second to sixth, beyond those of its shape
    "weak_breath": _db(-28, 0),
    # The fetus
    "fetal_bpm": Range(125, 155),  # and a normal scatter of 10 bpm
    "slow_fetal_bpm": Range(50, 110, log=True),
    "fast_fetal_bpm": Range(170, 270),
    "fetal_unrest": Range(0.35, 1.8),
    "flat_fetal_unrest": Range(0.004, 0.4, log=True),  # in heart block, the rate is as steady as a machine's
    "restless_fetus": Range(share=0.25),
    "deceleration": Range(0.15, 0.52, share=0.27),  # of the rate, once in two minutes
    "fetus": _db(-25, -4),  # in the channel that has the most of it
    "fetus_leaves": Range(share=0.08),  # or arrives, part of the way through
    "share_drift": Range(0.1, 0.7, share=0.5),  # of the logarithm of its share of each detector
    # Noise and interference
    "clean": Range(share=0.2),  # a single sensor with no drift or bursts, and next to no noise
    "clean_noise": _db(-70, -25),
    "noise_over_fetus": _db(-20, 1),
    "array_noise": _db(-42, -4),
    "red_noise": _db(-50, -12),
    "mayer_waves": _db(-30, 8),
    "drift": _db(-26, 40),
    "bursts": _db(-22, 12),
    "jolts": _db(-5, 36, 0.6),  # of an array's detectors: spikes, steps and spells of shaking
    "channel_diversity": Range(0.03, 1, log=True),  # of the strongest pulse's shape and timing
    "lamp": _db(-26, -4, 0.15),  # a sine that sampling has folded among the heart rates
    "machine": _db(-22, -4, 0.25),  # a pump or a scanner: steady, with harmonics
    "machine_bpm": Range(32, 90, log=True),
    "machine_decay": Range(0.7, 1),  # from each harmonic to the next: a click has more of them than a pulse
    "gait": _db(-8, 32),  # on a wrist
    "knocks": _db(-16, 3, 0.4),  # of a loose strap, over the gait
    "ringing": _db(-12, 10, 0.5),  # likewise
    "ringing_hz": Range(2.2, 7, log=True),
    # A probe on layered tissue
    "depth_mm": Range(11, 24),
    "probe_snr_db": Range(-10, 8),  # at 7 cm and 40 Hz
    "noise_growth_per_cm": Range(0.05, 0.55),
    "probe_gait_db": Range(-12, 9),
    # The device
    "slow_fs": Range(10, 25, log=True, share=0.25),  # the others sample at 40 Hz
    "aliasing": Range(share=0.4),  # of the slow ones
    "low_pass_hz": Range(2.5, 12, log=True, share=0.2),
    "resonance": Range(1, 7, share=0.06),  # a peak in its filter, over the gain elsewhere
    "resonance_hz": Range(2, 5),
    "hiss": _db(-30, 5, 0.12),  # above the pulses, and alike in all channels
    "hiss_hz": Range(6, 9),
    "clipping": Range(0.8, 0.99, share=0.06),  # the quantile
    "rounding": Range(0.1, 1.5, log=True, share=0.06),  # in usual changes from sample to sample
    "step": Range(share=0.08),
    "lifted_detector": Range(share=0.12),
    "foreign_channel": Range(share=0.06),
    "gap_s": Range(0.2, 12, share=0.15),
}


def draw(name: str, rng: np.random.Generator) -> float:
    """A value from the range of this name."""
    span = RANGES[name]
    if span.share < 1 and rng.random() >= span.share:
        return 0.0
    return log_uniform(rng, span.low, span.high) if span.log else rng.uniform(span.low, span.high)
