"""The most of each kind of input, well above real use. Each is checked before any work that grows with it."""

from .errors import InputError

#: A larger case file is a result or a mesh, given by mistake.
CASE_BYTES = 1 << 20
#: Settings have two parts, and Python's TOML reader takes the square of their number.
KEY_PARTS = 16
#: Of a number or a name. A double has at most 309 digits before its point.
WORD_LENGTH = 400
#: Every rank holds some kilobytes for each member of an ensemble.
MEMBERS = 10**7
#: Every rank also holds all their parameters.
MEMBER_VALUES = 10**8
#: An ensemble tests and stores a fit for each frame, in about a tenth of a second,
ENSEMBLE_FRAMES = 10**5
#: and each of its full runs ends a step at each probe record.
ENSEMBLE_RECORDS = 10**7
#: Of a problem's code in time. Each is found in plain Python before the run, in about a millisecond.
SWITCHES = 10**5
#: Each item of a sweep is a folder.
SWEEP_ITEMS = 10**5


def refuse_beyond(count: int, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise InputError(f"That would be {count:,} {what}, and the limit is {most:,}. {remedy}")
