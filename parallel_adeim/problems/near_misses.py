"""Names on a problem that nothing reads, and that seem to be meant as one of `Problem`'s."""

import inspect
from difflib import get_close_matches

from .base import Problem
from .code import names_used

_KNOWN = [name for name in {*vars(Problem), *inspect.get_annotations(Problem)} if not name.startswith("_")]
#: `boundaries` is nearer than this to `boundary`, and `initial_energy` is not to `initial`.
_CLOSENESS = 0.75
#: What other programs call the same things.
_OTHER_NAMES = {
    "boundary": ("bc", "bcs", "boundary_condition", "boundary_conditions", "boundary_values"),
    "initial": ("ic", "initial_condition", "initial_conditions", "initial_state", "initial_values"),
    "rhs": ("source", "source_term", "reaction", "right_hand_side"),
    "end_time": ("t_end", "t_final", "t_max", "final_time"),
    "flux": ("fluxes",),
}
_START_TIMES = ("start_time", "initial_time", "t_start", "t0")


def _meant(name: str) -> str | None:
    known = {other: ours for ours, others in _OTHER_NAMES.items() for other in others}
    return known.get(name.lower()) or next(iter(get_close_matches(name.lower(), _KNOWN, 1, _CLOSENESS)), None)


def near_misses(problem: Problem) -> list[str]:
    """A sentence for each. A name is let pass if the one that it resembles stands beside it."""
    classes = [kind for kind in type(problem).__mro__ if kind not in Problem.__mro__]
    scopes = [{**vars(problem), **vars(classes[0])}, *map(vars, classes[1:])]
    read = names_used(problem, (item for kind in type(problem).__mro__ for item in vars(kind).values()))
    found = {}
    for depth, scope in enumerate(scopes):
        for name in scope:
            if name.startswith("_") or name in read or name in _KNOWN:
                continue
            unread = f"{type(problem).__name__} has `{name}`, which nothing reads."
            if name in _START_TIMES and scope[name]:
                found[name] = f"{unread} Every run starts at t = 0: add the offset to t in your methods."
            elif (meant := _meant(name)) and not any(meant in later for later in scopes[: depth + 1]):
                found[name] = f"{unread} Did you mean `{meant}`?"
    return list(found.values())
