"""What a PDE has to say about itself."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, dataclass_transform

from .parameters import make_dataclass

#: The steps of a problem that states none. So many records draw a smooth curve.
_TICKS = 1000


@dataclass_transform()
class Problem:
    """A system dq/dt = f(q, x, t) on a box, with a right-hand side that reads a small stencil.

    Subclass it. Annotated attributes with defaults are parameters, which users set as ``problem.NAME``.
    A subclass may give a parameter a new default without annotating it again. To refuse a parameter's value, raise
    ValueError in `__post_init__`.
    `rhs`, `flux`, `boundary`, `wall`, `derived` and `integrands` are compiled by numba and see one cell at a time. In
    them `self` holds the problem's numbers, tuples and arrays. Methods and functions that they call are compiled too.

    >>> class Heat(Problem):
    ...     diffusivity: float = 0.1
    ...     variables = ("u",)
    ...     domain = ((0.0, 1.0),)
    ...     grid = (100,)
    ...     dt = 1e-3
    ...     end_time = 0.1
    ...
    ...     def initial(self, x):
    ...         return x[0] ** 2
    ...
    ...     def rhs(self, q, x, h, t):
    ...         return self.diffusivity * (q[0, -1] - 2 * q[0, 0] + q[0, 1]) / h[0] ** 2
    >>> Heat(diffusivity=0.2).time_step((200,))
    0.0005
    """

    #: Names of the unknowns, in the order of ``q``.
    variables: ClassVar[Sequence[str]]
    #: (lower, upper) along x, y and z: one pair an axis.
    domain: ClassVar[Sequence[tuple[float, float]]]
    #: Default number of cells along each axis.
    grid: ClassVar[Sequence[int]]
    #: Default time step on the default grid, and under error control the tick of the output. It may be left out.
    dt: ClassVar[float | None] = None
    #: Default end of the run.
    end_time: ClassVar[float]
    #: One flag for all axes, or one an axis.
    periodic: ClassVar[bool | Sequence[bool]] = False
    #: How many cells away `rhs` reads: 1 to 3, corners included.
    stencil_width: ClassVar[int] = 1
    #: Where in its cell a value sits: 0.5 is the centre, 0 the lower edge.
    centring: ClassVar[float] = 0.5
    #: The implicit scheme: "tr-bdf2" or "implicit-euler".
    scheme: ClassVar[str] = "tr-bdf2"
    #: Names of the fields that `data` gives. In every ``q`` they follow the variables.
    data_names: ClassVar[Sequence[str]] = ()
    #: Names of the values that `derived` returns. In `rhs` they follow the variables and the data.
    derived_names: ClassVar[Sequence[str]] = ()
    #: Names of the integrals over the domain, whose `integrands` are given.
    integral_names: ClassVar[Sequence[str]] = ()
    #: Variables and derived values to save; all of them by default.
    fields: ClassVar[Sequence[str]] = ()
    #: Variables and derived values that must stay above zero.
    positive: ClassVar[Sequence[str]] = ()
    #: Variables that may be zero but not negative, such as concentrations.
    nonnegative: ClassVar[Sequence[str]] = ()
    #: A root-mean-square difference that does not count as an error: one number, or one for each variable.
    absolute_tolerance: ClassVar[float | Sequence[float]] = 0.0
    #: Units by name, of fields, data and integrals, and of "x", "y", "z" and "time".
    units: ClassVar[Mapping[str, str]] = {}
    #: Default probe positions; the middle of the domain if empty.
    probes: ClassVar[Sequence[Sequence[float]]] = ()
    #: Defaults for the ``adeim`` settings, such as ``{"basis_size": 6}``. With any, ADEIM is the default method.
    adeim: ClassVar[Mapping[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        make_dataclass(cls)

    def initial(self, x: Any) -> Any:
        """The variables at t = 0, each an array or a number. Every problem defines this.

        `x` holds one NumPy array of coordinates for each axis, shaped (nz, ny, nx).
        """
        raise NotImplementedError

    def rhs(self, q: Any, x: Any, h: Any, t: float) -> Any:
        """dq/dt in the cell at `x`, one value a variable.

        ``q[v, i, j]`` is variable `v` in the cell `i` further along x and `j` further along y, with one
        offset an axis. `h` holds the cell's widths.
        """
        raise NotImplementedError

    def flux(self, q: Any, axis: int, x: Any, h: Any, t: float) -> Any:
        """The flux through the face at `x` between this cell and the next along `axis`, one value a variable.

        Define `rhs`, `flux` or both: dq/dt = rhs − div flux. A face is computed once for its two cells, so
        along `axis` the offsets run from 1 − `stencil_width` to `stencil_width`. ``h[axis]`` is the distance between
        the two cells' centres.
        """
        raise NotImplementedError

    def boundary(self, q: Any, axis: int, side: int, x: Any, t: float) -> Any:
        """The variables in the ghost cell at `x`, from the variables `q` of its mirror image inside.

        `side` is 0 at the lower end of `axis` and 1 at the upper. In corners it is applied along x, then y,
        then z. The default is a zero gradient.
        """
        return q

    def solid(self, x: Any) -> Any:
        """True in the cells that are outside the domain, such as those of an obstacle. It gets arrays, like `initial`.

        A stencil that reaches into them sees ghost cells, which `wall` gives. Results hold NaN there.
        """
        return False

    def wall(self, q: Any, axis: int, side: int, x: Any, t: float) -> Any:
        """Like `boundary`, for a ghost cell at `x` in a solid.

        `side` is 0 if the solid lies before the mirror image along `axis`, and 1 if it lies after it. The default is a
        zero gradient, which insulates the wall.
        """
        return q

    def derived(self, q: Any) -> Any:
        """The values named by `derived_names`, from one cell's variables and data."""
        return ()

    def data(self) -> Sequence[Any]:
        """For each of `data_names`: a number, an array, a function of `x` like `initial`, or the name of a file."""
        raise NotImplementedError

    def integrands(self, q: Any, x: Any, h: Any, t: float) -> Any:
        """For each of `integral_names`, its density in the cell at `x`. The arguments are those of `rhs`."""
        raise NotImplementedError

    def edges(self, axis: int, cells: int) -> Any:
        """The `cells` + 1 ascending edges of the cells along a stretched axis; None for a uniform one."""
        return None

    def scales(self) -> Sequence[float] | None:
        """A typical size of each variable. It is a hint for bases and solvers, and changes no error.

        By default it is the variable's largest magnitude at the start, or 1 if that is 0.
        """
        return None

    def time_step(self, cells: Sequence[int]) -> float:
        """The default time step on a grid. By default `dt`, shrunk or grown with the spacing.

        Without a `dt` it is a thousandth of the run.
        """
        if self.dt is None:
            return self.end_time / _TICKS
        return self.dt * min(default / count for default, count in zip(self.grid, cells, strict=True))

    def stable_step(self, h: Sequence[float]) -> float | None:
        """The largest explicit step that is stable for the whole run, where no cell is narrower than `h`.

        By default the run estimates it as it goes.
        """
        return None

    def shortest_event(self) -> float:
        """The shortest time in which a source or a boundary value changes much; infinite if none depends on t.

        By default it is 0, and error control looks for switches and pulses in the code and at every `dt`. If it is
        above `dt`, steps are kept below it instead, which saves that search.
        """
        return 0.0


def has_time_step(problem: Problem) -> bool:
    return problem.dt is not None or defines(problem, "time_step")


def event_time(problem: Problem) -> float:
    """`shortest_event`, unless a subclass has changed the equations that it was stated for."""
    for kind in type(problem).__mro__:
        if "shortest_event" in vars(kind):
            break
        if {"rhs", "flux", "boundary", "wall"} & vars(kind).keys():
            return 0.0
    return float(problem.shortest_event())


def takes(method: Any, count: int) -> bool:
    """Whether this can be called with so many arguments. Anything else under a method's name is the problem's own."""
    try:
        inspect.signature(method).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def has_solid(problem: Problem) -> bool:
    return getattr(problem.solid, "__func__", None) is not Problem.solid and takes(problem.solid, 1)


def ghost_methods(problem: Problem) -> list[str]:
    """The names of those that give ghost cells."""
    return ["boundary", "wall"] if has_solid(problem) else ["boundary"]


def value_names(problem: Problem) -> list[str]:
    """What `rhs` finds in ``q``."""
    return [*problem.variables, *problem.data_names, *problem.derived_names]


def field_names(problem: Problem) -> list[str]:
    return list(problem.fields or (*problem.variables, *problem.derived_names))


def defines(problem: Problem, method: str) -> bool:
    """Whether a problem has its own version of a method."""
    return getattr(type(problem), method) is not getattr(Problem, method)
