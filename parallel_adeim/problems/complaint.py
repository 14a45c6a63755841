"""Why a problem does not compile, in its author's terms."""

import linecache
import re
from pathlib import Path

from ..kernels.own import MARK

_PLAIN = (
    "Compiled methods may use numbers, tuples, small arrays, loops, `if`, math, much of NumPy and your own plain "
    "functions. Prepare anything else in `__post_init__`."
)
#: What numba says, and the remedy.
_REMEDIES = (
    (f"{MARK}(.*)", r"\1"),
    (r"name 'super'|LOAD_SUPER_ATTR|<class 'super'>", "In place of super(), name the class: Parent.rhs(self, …)."),
    (r"Cannot resolve setattr|STORE_ATTR", "Compiled methods cannot change `self`; use a local variable."),
    (
        r"Untyped global name '(\w+)'|unsupported NumPy function '([\w.]+)'|Unknown attribute '(\w+)' of type Module",
        rf"`\1\2\3` is not available in compiled code. {_PLAIN} A table with numpy.interp can stand in for a function.",
    ),
    (
        r">>> (range|empty|zeros|ones)\(.*float|>>> [gs]etitem\((stencil|.*, (Uni)?Tuple\().*float64.*\)\)"
        r"|>>> [gs]etitem\(.*\), float64|Invalid use of Function\(<class 'range'>\)",
        "That needs a whole number, and each number on `self` is a float here: write int(self.NAME).",
    ),
    (r"getitem\(Tuple\(", "A tuple that is indexed by a variable needs items of one kind: write 1.0 for 1."),
    (r"[Cc]an't unify return", "Every `return` must give the same number of values, in the same kind of container."),
    (r"Cannot unify", "A variable must keep one kind of value: a number, or a tuple of one length."),
    (r"generator|yield", "Write the generator as a `for` loop, or as a list: [… for … in …]."),
)


def complaint(error: Exception) -> str:
    """The innermost line of the user's code in numba's report, and a remedy."""
    text = str(error)
    package = Path(__file__).resolve().parents[1]
    found = ((re.search(pattern, text), remedy) for pattern, remedy in _REMEDIES)
    remedy = next((match.expand(remedy) for match, remedy in found if match), _PLAIN)
    for file, number in re.findall(r'File "(.+?)", line (\d+)', text):
        path = Path(file).resolve()
        if "numba" not in path.parts and path.parent not in (package / "kernels", package / "grid/kernels"):
            line = linecache.getline(file, int(number)).strip()
            return f"{file}, line {number}" + (f", `{line}`" if line else "") + f". {remedy}"
    return remedy
