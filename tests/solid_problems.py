"""Problems with solid cells, and the plain boxes that some of them must repeat."""

import numpy as np

from parallel_adeim import Problem

#: The solid cells around a framed box: below and above it, along x and y.
FRAME = ((3, 1), (2, 9))


class Room(Problem):
    """Its stencils read corners two cells away, and its walls depend on the side, the place, the time and the data."""

    stretch: float = 0.0
    cells: tuple[int, int] = (14, 11)
    variables, data_names, derived_names, integral_names = ("a", "b"), ("speed",), ("product",), ("slope",)
    positive, domain, stencil_width, dt, end_time = ("a", "product"), ((0.0, 1.0),) * 2, 2, 2e-3, 0.1

    @property
    def grid(self):
        return self.cells

    def edges(self, axis, cells):
        even = np.linspace(0, 1, self.cells[1] + 1)
        return even + self.stretch * even * (1 - even) if axis and self.stretch else None

    def data(self):
        return (lambda x: 1 + np.sqrt(x[0] * (1 - x[0])) * np.sqrt(x[1]),)

    def initial(self, x):
        return 2 + np.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.2) ** 2) / 0.03), 3 + np.sqrt(x[0])

    def derived(self, q):
        if q[0] == 0:
            raise ValueError("a solid cell was evaluated")
        return q[0] * q[1]

    def boundary(self, q, axis, side, x, t):
        given = 2 + 0.1 * side + t * x[0] * x[1] + 0.05 * q[2]
        return (2 * given - q[0], q[1]) if axis == 0 else (q[0] + 0.01 * side, q[1] + 0.01 * q[0] * x[1])

    def flux(self, q, axis, x, h, t):
        i, j = 1 - axis, axis
        carried = q[2, 0, 0] * (7 * (q[0, 0, 0] + q[0, i, j]) - q[0, -i, -j] - q[0, 2 * i, 2 * j]) / 120
        across = q[3, i + j, i + j] - q[3, -2 * j, -2 * i]
        gradients = (q[0, i, j] - q[0, 0, 0]) / h[axis], (q[1, i, j] - q[1, 0, 0]) / h[axis]
        return carried - 0.02 * gradients[0], 1e-3 * across * x[axis] - 0.02 * gradients[1]

    def rhs(self, q, x, h, t):
        return 0.1 * (q[0, 2, 1] - q[0, -2, -2]), 0.1 * x[1] * (q[3, -1, 2] - q[1, 0, 0])

    def integrands(self, q, x, h, t):
        return (q[0, 1, 1] - q[0, -1, 0]) ** 2


class FramedRoom(Room):
    """The same inside solid cells, where its data and its start are not finite."""

    wall = Room.boundary

    def boundary(self, q, axis, side, x, t):
        return -1.0, -1.0

    @property
    def grid(self):
        return tuple(cells + sum(ends) for cells, ends in zip(self.cells, FRAME, strict=True))

    @property
    def domain(self):
        return tuple((-low / cells, 1 + high / cells) for cells, (low, high) in zip(self.cells, FRAME, strict=True))

    @property
    def probes(self):
        return ((0.5, 0.5),)

    def edges(self, axis, cells):
        inner = Room.edges(self, axis, cells)
        low, high = self.domain[1]
        return inner if inner is None else np.r_[np.linspace(low, 0, 3)[:-1], inner, np.linspace(1, high, 10)[1:]]

    def solid(self, x):
        return (np.abs(x[0] - 0.5) > 0.5) | (np.abs(x[1] - 0.5) > 0.5)


def inside_frame(values):
    (left, right), (below, above) = FRAME
    return values[..., below:-above, left:-right]


class Pillar(Problem):
    """Heat spreads around a pillar, which is insulated or takes the temperature `cold`."""

    radius: float = 0.2
    diffusivity: float = 0.05
    cold: float = 0.0
    variables, derived_names, integral_names, positive = ("u",), ("square",), ("heat", "area"), ("u",)
    domain, grid, periodic, end_time, dt = ((0.0, 1.0),) * 2, (24, 20), (True, False), 0.5, 5e-3

    def solid(self, x):
        return np.hypot(x[0] - 0.5, x[1] - 0.5) < self.radius

    def wall(self, q, axis, side, x, t):
        return 2 * self.cold - q[0] if self.cold else q[0]

    def initial(self, x):
        return 293 + np.exp(-((x[0] - 0.2) ** 2 + (x[1] - 0.3) ** 2) / 0.02)

    def derived(self, q):
        return q[0] ** 2

    def flux(self, q, axis, x, h, t):
        return -self.diffusivity * (q[0, 1 - axis, axis] - q[0, 0, 0]) / h[axis]

    def integrands(self, q, x, h, t):
        return q[0, 0, 0], 1.0
