"""The method for callers that own the loop."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Callable
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import OptimizeResult

from adaagm_fast._api.monitor import Monitor
from adaagm_fast._api.result import Result, new_result, warn_of_failure
from adaagm_fast._compile.simd import Array
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL, Parameters
from adaagm_fast._method.probes import GIVEN
from adaagm_fast._method.reverse_communication import (
    Dialogue,
    Nature,
    begin,
    begin_within,
    conclude,
    final_gradient,
    has_ended,
    look_at,
    outcome,
    proceed,
    put_together,
    stop,
    take_apart,
    tell,
    tell_value,
)
from adaagm_fast._validation.arguments import Limits, Options, as_flag
from adaagm_fast._validation.arrays import FLOAT64, as_array, as_floats
from adaagm_fast._validation.rules import as_limits, as_options, check_point, given_or, settings_of

UNKNOWNS = "entries of x0"
ENDED = "the run has ended: test stepper.done before each tell"


def as_value(value: Any) -> float:
    """A function's value, which may be NaN or infinite."""
    if isinstance(value, float | numbers.Real):
        return float(value)
    if isinstance(value, tuple) or value is None:
        raise TypeError(f"the value must be one real number, not {value!r:.60}")
    array = as_floats("the value", as_array("the value", value))
    if array.size != 1:
        raise ValueError(f"the value must be one real number, but has shape {array.shape}")
    return float(array.item())


def gradient_shape_error(shape: tuple[int, ...], size: int) -> ValueError:
    return ValueError(f"the gradient has shape {shape}, but must have the shape of x0, ({size},)")


def as_gradient(gradient: Any, size: int) -> Array:
    """A gradient, finite or not, in the one array type that Python gives to `tell`."""
    if type(gradient) is not np.ndarray or gradient.dtype is not FLOAT64:
        if gradient is None:
            raise TypeError("the gradient must be an array of real numbers, not None")
        gradient = as_floats("gradient", as_array("gradient", gradient)).astype(FLOAT64)
    if gradient.shape != (size,):
        if gradient.size != size or gradient.squeeze().ndim > 1:  # SciPy takes a row or a column
            raise gradient_shape_error(gradient.shape, size)
        gradient = gradient.reshape(size)
    return gradient if gradient.flags.carray else gradient.copy()


class MonitoredRun:
    """A run by reverse communication, with the monitor that Python consults whenever it pauses."""

    def __init__(self, parts: Dialogue, deadline: float, monitor: Monitor) -> None:
        self.handle, self.owner, self.x = parts
        self.deadline, self.monitor = deadline, monitor
        self.until = min(monitor.until(), deadline)

    @classmethod
    def start(cls, options: Options, bounds: Limits, convex: Any, gradient: int) -> MonitoredRun:
        """From the options as the caller gave them."""
        options = as_options(options)
        check_point(options.x0)
        x0, settings = options.x0.x.values, settings_of(options)
        nature = Nature(as_flag("convex", convex), gradient)
        if limits := as_limits(bounds, x0.size, UNKNOWNS):
            parts = begin_within(x0, settings, nature, limits.lower.values, limits.upper.values)
        else:
            parts = begin(x0, settings, nature)
        return cls(parts, monotonic() + given_or(options.max_time, math.inf), Monitor(options))

    def tell(self, value: Any, gradient: Any) -> bool:
        """Take in an evaluation, and say whether another is wanted."""
        value = float(value) if isinstance(value, float) else as_value(value)
        gradient = as_gradient(gradient, len(self.x))
        return tell(self.handle, value, gradient, self.until) or self.resume()

    def tell_value(self, value: Any) -> bool:
        """The same for finite differences."""
        return tell_value(self.handle, as_value(value), self.until) or self.resume()

    def resume(self) -> bool:
        """Go on after the compiled `tell` has returned False."""
        try:
            if self.monitor.is_watching:
                iterate = np.empty(len(self.x))
                if self.monitor.observe(look_at(self.handle, iterate), iterate):
                    stop(self.handle)
            if monotonic() >= self.deadline:
                conclude(self.handle)
        finally:
            running = proceed(self.handle)
        if running:
            self.until = min(self.monitor.until(), self.deadline)
        else:
            self.monitor.close()
        return running

    def result(self) -> Result:
        x = np.empty(len(self.x))
        return warn_of_failure(
            new_result(outcome(self.handle, x), x, 0.0, math.inf, self.monitor, {})
        )

    def gradients(self) -> tuple[Array, int]:
        """The gradient at the result, and how many were taken."""
        gradient = np.empty(len(self.x))
        return gradient, final_gradient(self.handle, gradient)

    def __deepcopy__(self, memo: dict[int, Any]) -> MonitoredRun:
        parts = copy.deepcopy(take_apart(self.handle))
        return MonitoredRun(put_together(parts), self.deadline, copy.deepcopy(self.monitor, memo))

    def __reduce__(self) -> tuple[Any, ...]:
        # The state's layout is private, so no later release could promise to read it.
        raise TypeError("a Stepper cannot be pickled; store its result(), and pass that as x0")


class Stepper:
    """Minimise a smooth function in a loop of your own, in Python or inside ``@njit``.

    It takes the steps that `minimize` takes, and allocates no array after it is made.

    Parameters
    ----------
    x0 : array_like of shape (n,), or an earlier result
        Where to start. It is not changed.
    tol, max_iter, max_time, restart, precondition, parameters, initial_step, lower, upper
        As in `minimize`. The clock of `max_time` starts now.
    convex : bool
        As in `minimize`.
    callback, history, progress
        As in `minimize`; in Python only.

    Attributes
    ----------
    x : ndarray of shape (n,)
        Where the value and the gradient are wanted; once `done`, the best point. It is one
        buffer that every `tell` overwrites: copy it to keep it. Writing to it moves nothing.
    done : bool
        Whether the run has ended.

    Examples
    --------
    >>> stepper = Stepper([0.0, 0.0], tol=1e-8)
    >>> while not stepper.done:
    ...     error = stepper.x - [1.0, 2.0]
    ...     stepper.tell(np.cosh(error).sum(), np.sinh(error))
    >>> stepper.result().x.round(6)
    array([1., 2.])
    """

    def __init__(
        self,
        x0: ArrayLike | OptimizeResult,
        *,
        tol: float | None = DEFAULT_TOL,
        max_iter: int | None = DEFAULT_MAX_ITER,
        max_time: float | None = None,
        restart: bool = True,
        precondition: bool = True,
        parameters: Parameters | None = None,
        initial_step: float | None = None,
        callback: Callable[[Any], object] | None = None,
        history: bool = False,
        progress: bool = False,
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = math.inf,
        convex: bool = True,
    ) -> None:
        method = restart, precondition, parameters, initial_step
        options = Options(x0, tol, max_iter, max_time, *method, callback, history, progress)
        self._run = MonitoredRun.start(options, Limits(0.0, lower, upper), convex, GIVEN)

    @property
    def x(self) -> NDArray[np.float64]:
        return self._run.x

    @property
    def done(self) -> bool:
        return has_ended(self._run.handle)

    def tell(self, value: float, gradient: ArrayLike) -> None:
        """Give the function's value and gradient at `x`, which then moves on.

        Parameters
        ----------
        value : float
            NaN or infinity says that the step went too far, and it is tried again shorter.
        gradient : array_like of shape (n,)
            It is copied, so one buffer can serve for every call.
        """
        if self.done:
            raise RuntimeError(ENDED)
        self._run.tell(value, gradient)

    def result(self) -> Result:
        """The best point so far, as `minimize` returns it.

        Before the run is `done` its status is ``Status.STOPPED``, and the run can go on.
        """
        return self._run.result()

    def _parts(self) -> tuple[int, Array, Array, float]:
        """What compiled code is given. It works on this stepper's own arrays."""
        run = self._run
        if run.monitor.is_watching:
            raise ValueError("a Stepper with callback, history or progress cannot go into @njit")
        return run.handle, run.owner, run.x, run.deadline

    @staticmethod
    def _from_parts(parts: tuple[int, Array, Array, float]) -> Stepper:
        stepper = Stepper.__new__(Stepper)
        stepper._run = MonitoredRun(parts[:3], parts[3], Monitor(Options()))
        return stepper
