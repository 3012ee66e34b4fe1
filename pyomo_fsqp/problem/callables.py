"""Python callables as `Functions`."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_fsqp.errors import EvaluationError, InputError
from pyomo_fsqp.problem.contract import Functions, Indices, Pattern, Vector

CACHED_NUMBERS = 2**20  # for each callable: every point of a small solve, and the last few of a large one
FEWEST_CACHED_POINTS = 4  # the iterate, the trial point and their corrections


def as_numbers(value: Any, what: str) -> Vector:
    """A new array of floats. A complex number, such as Python's root of a negative one, counts as undefined."""
    try:
        array = np.array(value.toarray() if sparse.issparse(value) else value)
        if value is None or array.dtype.kind in "US":
            raise TypeError
        if array.dtype.kind == "c":
            array = np.where(array.imag == 0, array.real, np.nan)
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {value!r:.60}") from None


class UserCall:
    """Calls a function as its author would expect: with its own copy of x, under the author's NumPy error state."""

    def __init__(self, function: Callable[..., Any], args: Any, name: str) -> None:
        """As in SciPy, `args` that are not a tuple are a single argument."""
        if not callable(function):
            raise InputError(f"{name} must be callable, not {function!r:.60}")
        self.name = name
        self._function, self._args = function, args if isinstance(args, tuple) else (args,)
        self._error_state: dict[str, Any] = dict(np.geterr())

    def __call__(self, x: Vector, *more: Any) -> Any:
        with np.errstate(**self._error_state):
            return self._function(x.copy(), *more, *self._args)


class Remembered:
    """A user's function, called once a point. It returns one array or, if `paired`, a value and its derivative."""

    def __init__(self, call: UserCall, paired: bool = False) -> None:
        self.name, self.calls = call.name, 0
        self._call, self._paired = call, paired
        self._results: dict[bytes, tuple[Vector, ...] | None] = {}
        self._order: deque[bytes] = deque()

    def __getstate__(self) -> dict[str, Any]:
        """The cache stays behind when a probe is sent to another process."""
        return vars(self) | {"_results": {}, "_order": deque()}

    def __call__(self, x: Vector) -> tuple[Vector, ...] | None:
        """None where the function raises EvaluationError."""
        key = (x + 0.0).tobytes()  # adding zero turns -0 into 0
        try:
            return self._results[key]
        except KeyError:
            pass
        self._results[key] = result = self._evaluate(x)
        self._order.append(key)
        numbers = len(x) + sum(array.size for array in result or ())
        while len(self._order) > max(FEWEST_CACHED_POINTS, CACHED_NUMBERS // numbers):
            self._results.pop(self._order.popleft(), None)
        return result

    def _evaluate(self, x: Vector) -> tuple[Vector, ...] | None:
        self.calls += 1
        try:
            returned = self._call(x)
        except EvaluationError:
            return None
        if self._paired and not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise InputError(f"with jac=True, {self.name} must return a pair: its value and its derivative")
        return tuple(
            as_numbers(part, f"what {self.name} returns") for part in (returned if self._paired else [returned])
        )


class Callables(Functions):
    """The values that one callable returns. NaN in its Jacobian means that the entry is not supplied."""

    def __init__(
        self,
        pattern: Pattern,
        function: Remembered,
        jacobian: Remembered | None,
        hessian: UserCall | None,
        complete: bool,
    ) -> None:
        """`jacobian` may be a paired `function`. `hessian(x, weights)` is that of the weighted sum of the values."""
        self.pattern = pattern
        self.linear = self.simulated = np.zeros(pattern.size, bool)
        self.user_derivatives = jacobian is not None
        self._function, self._jacobian = function, jacobian
        self._hessian = hessian if jacobian is not None else None
        self.incomplete = np.full(pattern.size, self._hessian is None and not complete)

    def values(self, x: Vector, rows: Indices | None = None) -> Vector:
        if rows is not None and not len(rows):
            return np.zeros(0)
        result = self._function(x)
        values = np.full(self.size, np.nan) if result is None else result[0].flatten()
        if result is not None and len(values) != self.size:
            expected = "one number" if self.size == 1 else f"{self.size} numbers"
            raise InputError(f"{self._function.name} must return {expected}, not an array of shape {result[0].shape}")
        return values if rows is None else values[rows]

    def derivatives(self, x: Vector, rows: Indices | None = None) -> Vector:
        pattern = self.pattern
        entries = slice(None) if rows is None else pattern.entries(rows)
        columns = pattern.columns[entries]
        if self._jacobian is None or not len(columns) or (result := self._jacobian(x)) is None:
            return np.full(len(columns), np.nan)
        name = f"the derivative from {self._jacobian.name}"
        return _shaped(result[-1], (self.size, pattern.n), name)[pattern.rows[entries], columns]

    def hessian_pattern(self) -> tuple[Indices, Indices] | None:
        if self._hessian is None:
            return None
        rows, columns = np.tril_indices(self.pattern.n)
        return rows, columns

    def hessian(self, x: Vector, weights: Vector) -> Vector:
        assert self._hessian is not None
        n, name = self.pattern.n, f"what {self._hessian.name} returns"
        if not weights.any():
            return np.zeros(n * (n + 1) // 2)
        try:
            returned = self._hessian(x, weights.copy())
        except EvaluationError:
            return np.full(n * (n + 1) // 2, np.nan)
        return as_square(returned, n, name)[np.tril_indices(n)]


def as_square(matrix: Any, n: int, what: str) -> Vector:
    """From an array, a sparse matrix or a LinearOperator."""
    return _shaped(as_numbers(matrix @ np.eye(n) if hasattr(matrix, "matvec") else matrix, what), (n, n), what)


def _shaped(array: Vector, shape: tuple[int, int], what: str) -> Vector:
    if array.squeeze().shape != tuple(length for length in shape if length != 1):
        expected = shape[1:] if shape[0] == 1 else shape
        raise InputError(f"{what} must have shape {expected}, not {array.shape}")
    return array.reshape(shape)
