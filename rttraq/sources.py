"""What kind of rhythm each source is, and how much faster than a human's the sources run. Only this decides."""

import math
from collections.abc import Mapping, Sequence
from statistics import geometric_mean

from rttraq.streaming import require

BREATHING, PULSE, FAINT = ROLES = "breathing", "pulse", "faint"
"""A slow and irregular rhythm, the strongest regular one, and any weaker one."""

BREATHING_BELOW_BPM = 45.0
"""No mother's or fetus's pulse is slower."""

USUAL_PULSE_BPM = 80.0

_BY_NAME = {"respiration": BREATHING, "maternal": PULSE, "pulse": PULSE, "fetal": FAINT}
_PANTING_BELOW_BPM = 50.0
_HUMAN_BREATHING_BPM, _HUMAN_PULSES_BPM, _HUMAN_FASTEST_BPM = (4.0, 75.0), (30.0, 300.0), (40.0, 300.0)
_USUAL_BREATHING_BPM, _USUAL_PAIR_BPM, _USUAL_FASTEST_BPM = 16.0, 100.0, 140.0
_ROUND_TEMPOS = (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.25, 8)  # times powers of ten, so that rows fall on round times


def roles_of(bpm: Mapping[str, float], stated: Mapping[str, str] | None = None) -> dict[str, str]:
    """Each source's role: as stated, or else by its name, or else by its usual rate.

    The slowest is breathing if at a human tempo it is under 45 a minute, or under 50 beside two faster ones. Of the
    others, the first is the pulse.

    Example:
        >>> roles_of({"chest": 15, "mother": 80, "baby": 140})
        {'chest': 'breathing', 'mother': 'pulse', 'baby': 'faint'}
    """
    stated = {} if stated is None else stated
    require(isinstance(stated, Mapping), f"roles is {stated!r}. Give a role for a source's name, as {{shaft:pulse}}.")
    for name, role in stated.items():
        require(name in bpm, f"roles names {name}, which is no source. Choose from: {', '.join(bpm)}.")
        require(role in ROLES, f"The role of {name} is {role!r}. Choose from: {', '.join(ROLES)}.")
    require(list(stated.values()).count(BREATHING) < 2, "roles has two sources that breathe. Make one a pulse.")
    roles = {name: _BY_NAME[name] for name in bpm if name in _BY_NAME and _BY_NAME[name] not in stated.values()}
    roles |= stated
    slowest, fastest_bpm = min(bpm, key=bpm.__getitem__), max(bpm.values())
    lowest_bpm = _HUMAN_FASTEST_BPM[0] if len(bpm) > 1 else _HUMAN_BREATHING_BPM[0]
    tempo = 1 if lowest_bpm <= fastest_bpm <= _HUMAN_FASTEST_BPM[1] else fastest_bpm / _USUAL_FASTEST_BPM
    is_slow = bpm[slowest] < tempo * (_PANTING_BELOW_BPM if len(bpm) > 2 else BREATHING_BELOW_BPM)
    if is_slow and slowest not in stated and slowest not in _BY_NAME and BREATHING not in roles.values():
        roles[slowest] = BREATHING
    for name in bpm:
        roles.setdefault(name, FAINT if PULSE in roles.values() else PULSE)
    return {name: roles[name] for name in bpm}


def stronger_than(source: str, roles: Mapping[str, str]) -> str | None:
    """The pulse that hides ``source``, if it has a rate."""
    return next((name for name, role in roles.items() if role == PULSE and name != source), None)


def tempo_of(bpm: Mapping[str, float], roles: Mapping[str, str], within: Sequence[float] = (0, math.inf)) -> float:
    """How many times as fast as a human's these sources run. It is 1 for any rates that a human may have.

    Methods that were made for humans get the same samples at ``fs / tempo``, and so work in cycles of the sources.

    Args:
        bpm: Each source's usual rate.
        roles: From `roles_of`.
        within: The lowest and the highest tempo that will do. Ignored if there is none.

    Example:
        >>> tempo_of({"shaft": 2000}, {"shaft": "pulse"})
        25.0
    """
    pulses = [rate for name, rate in bpm.items() if roles[name] != BREATHING]
    mean_bpm = geometric_mean(pulses or bpm.values())
    low, high = _HUMAN_PULSES_BPM if pulses else _HUMAN_BREATHING_BPM
    usual_bpm = (_USUAL_BREATHING_BPM, USUAL_PULSE_BPM, _USUAL_PAIR_BPM)[min(len(pulses), 2)]
    wanted = 1.0 if low <= mean_bpm <= high else mean_bpm / usual_bpm
    least, most = within if within[0] <= within[1] else (0, math.inf)
    decade = math.floor(math.log10(wanted))
    tempos = [float(f"{step}e{power}") for power in range(decade - 1, decade + 2) for step in _ROUND_TEMPOS]
    allowed = [tempo for tempo in tempos if least <= tempo <= most] or [math.sqrt(least * most)]
    return min(allowed, key=lambda tempo: abs(math.log(tempo / wanted)))


def usual_rates(bands_bpm: Mapping[str, Sequence[float]]) -> dict[str, float]:
    """The geometric middle of each band."""
    require(isinstance(bands_bpm, Mapping) and len(bands_bpm) > 0, "There is no band of rates. Give one a source.")
    for name, band in bands_bpm.items():
        numbers = isinstance(band, Sequence) and len(band) == 2 and all(isinstance(v, int | float) for v in band)
        require(
            numbers and 0 < band[0] < band[1] < math.inf,
            f"The band of {name} is {band!r}. Give [lowest,highest] in bpm, both above 0.",
        )
    return {name: math.sqrt(low * high) for name, (low, high) in bands_bpm.items()}
