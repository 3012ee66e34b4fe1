"""Small problems whose functions record where they are called."""

import numpy as np

from pyomo_fsqp.problem.combine import Affine, no_functions, stack
from pyomo_fsqp.problem.contract import Functions, Names, Pattern, Problem


class Recorded(Functions):
    """Dense functions. Without `jacobian`, every derivative is missing."""

    def __init__(self, function, size, n, jacobian=None, simulated=False):
        self.function, self.jacobian, self.points = function, jacobian, []
        self.pattern = Pattern.full(size, n)
        self.linear = np.zeros(size, bool)
        self.simulated = np.full(size, simulated)
        self.incomplete = np.ones(size, bool)
        self.user_derivatives = jacobian is not None

    def values(self, x, rows=None):
        self.points.append(x.copy())
        values = np.array(self.function(x), float, ndmin=1)
        return values if rows is None else values[rows]

    def derivatives(self, x, rows=None):
        shape = self.size, len(x)
        matrix = np.full(shape, np.nan) if self.jacobian is None else np.array(self.jacobian(x), float).reshape(shape)
        return (matrix if rows is None else matrix[rows]).ravel()


class Quadratics(Recorded):
    """Seeded rows constant + slopes·x + x'·curvatures·x / 2, with exact second derivatives."""

    def __init__(self, rng, size, n, with_jacobian=True):
        self.constants, self.slopes = rng.normal(size=size), rng.normal(size=(size, n))
        halves = rng.normal(size=(size, n, n)) / 2
        self.curvatures = halves + halves.transpose(0, 2, 1)
        super().__init__(self.exact_values, size, n, self.exact_jacobian if with_jacobian else None)

    def exact_values(self, x):
        return self.constants + self.slopes @ x + (self.curvatures @ x) @ x / 2

    def exact_jacobian(self, x):
        return self.slopes + self.curvatures @ x

    def hessian_pattern(self):
        return np.tril_indices(self.pattern.n)

    def hessian(self, x, weights):
        return np.tensordot(weights, self.curvatures, 1)[self.hessian_pattern()]


def make_problem(objectives, x0, rows=(), lower=-np.inf, upper=np.inf):
    """`rows` holds (functions or matrix, lower, upper)."""
    n = len(x0)
    parts = [part if isinstance(part, Functions) else Affine.of(np.array(part, float, ndmin=2)) for part, _, _ in rows]
    row_lower, row_upper = (
        np.concatenate([np.zeros(0), *(np.zeros(part.size) + row[side] for part, row in zip(parts, rows, strict=True))])
        for side in (1, 2)
    )
    constraints = stack(parts) if parts else no_functions(n)
    names = Names.numbered(n, constraints.size, objectives.size)
    bounds = np.zeros(n) + lower, np.zeros(n) + upper
    return Problem(objectives, constraints, np.array(x0, float), *bounds, row_lower, row_upper, names)


class Corner:
    """A seeded problem whose start lies on several bounds, linear rows and curved rows at once.

    Every wall is turned to face a common direction, so the corner has an interior within the linear equalities.
    """

    def __init__(self, seed, derivatives=False):
        rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(2, 7))
        self.x = x = rng.normal(size=n) * 10.0 ** rng.integers(-1, 2)
        inward = rng.choice([-1.0, 1.0], n) * rng.uniform(0.5, 1, n)
        self.equalities = rng.normal(size=(int(rng.integers(0, 2) * rng.integers(1, n)), n))
        self.equalities -= np.outer(self.equalities @ inward, inward) / (inward @ inward)
        held = rng.random(n) < 0.4
        self.lower, self.upper = np.where(held & (inward > 0), x, -np.inf), np.where(held & (inward < 0), x, np.inf)
        self.flat = rng.normal(size=(int(rng.integers(0, 3)), n))
        self.flat *= np.sign(self.flat @ inward)[:, None]
        self.curved, self.simulator = (self._facing(rng, inward, derivatives) for _ in range(2))
        self.simulator.simulated[:] = True
        self.objectives = Quadratics(rng, int(rng.integers(1, 4)), n, derivatives)
        self.levels = [part.exact_values(x) for part in (self.curved, self.simulator)]
        rows = [
            (self.equalities, self.equalities @ x, self.equalities @ x),
            (self.flat, self.flat @ x, np.inf),
            (self.curved, self.levels[0], np.inf),
            (self.simulator, self.levels[1], np.inf),
        ]
        self.problem = make_problem(self.objectives, x, rows, self.lower, self.upper)

    def _facing(self, rng, inward, derivatives):
        rows = Quadratics(rng, int(rng.integers(1, 3)), self.n, derivatives)
        signs = np.sign(rows.exact_jacobian(self.x) @ inward)
        rows.slopes *= signs[:, None]
        rows.curvatures *= signs[:, None, None]
        return rows

    def keeps_linear(self, point):
        def slack(matrix):
            return matrix @ (point - self.x) / np.maximum(1, np.abs(matrix) @ np.abs(point))

        in_bounds = np.all((self.lower <= point) & (point <= self.upper))
        return in_bounds and np.all(np.abs(slack(self.equalities)) <= 1e-9) and np.all(slack(self.flat) >= -1e-9)

    def check_promise(self):
        everywhere = self.curved.points + self.simulator.points + self.objectives.points
        assert all(self.keeps_linear(point) for point in everywhere)
        for point in self.simulator.points + self.objectives.points:
            assert np.all(self.curved.exact_values(point) >= self.levels[0])
        for point in self.objectives.points:
            assert np.all(self.simulator.exact_values(point) >= self.levels[1])
