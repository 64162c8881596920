"""What a pipeline notices when it holds the data against the request."""

from enum import IntFlag, auto

TOLERATED = 1.5  # The factor by which a given variance may be off without a word.
IMPLAUSIBLE = 3e6  # An SNR that no receiver reaches.


class Finding(IntFlag):
    NONE = 0
    NOISE_UNCERTAIN = auto()  # It was not given, and cannot be told from signal.
    NOISE_GUESSED = auto()  # It was not given, and what was taken for it may hold signal.
    NOISE_HIGHER = auto()
    NOISE_LOWER = auto()
    PILOTS_MISFIT = auto()
    INTERFERENCE = auto()
    NOISY_ANTENNA = auto()
    POWER_MISMATCH = auto()
    SNR_IMPLAUSIBLE = auto()
    CLIPPED = auto()
    FAST_FADING = auto()
    FREQUENCY_OFFSET = auto()
    NO_SIGNAL = auto()
    DELAY_AMBIGUOUS = auto()
