"""A model-predictive controller: one matrix, and a bounded solve with a new target at each step."""

import time

import numpy as np
from numba import njit

from adaagm_fast import Objective

HORIZON, EFFORT, MOST_FORCE, DT = 20, 0.1, 1.0, 0.1
DYNAMICS = np.array([[1.0, DT], [0.0, 1.0]])  # of a cart's position and speed
PUSH = np.array([DT**2 / 2, DT])

# The states over the horizon are `drift @ state + response @ forces`.
powers = [np.linalg.matrix_power(DYNAMICS, k) for k in range(HORIZON + 1)]
drift = np.vstack(powers[1:])
response = np.zeros((2 * HORIZON, HORIZON))
for late in range(HORIZON):
    for early in range(late + 1):
        response[2 * late : 2 * late + 2, early] = powers[late - early] @ PUSH


@njit(cache=True)
def steer(objective, drift, state, gusts):
    """Plan the forces that bring the cart to rest at 0, apply the first, and plan again."""
    plan, positions = np.zeros(HORIZON), np.empty(len(gusts))
    for step, gust in enumerate(gusts):
        result = objective.solve(y=-(drift @ state), x0=plan)
        if not result.success:
            raise RuntimeError("no plan was proved to be the best")
        plan = result.x
        state = DYNAMICS @ state + (plan[0] + gust) * PUSH
        positions[step] = state[0]
    return positions


limits = {"lower": -MOST_FORCE, "upper": MOST_FORCE}
objective = Objective(response, np.zeros(2 * HORIZON), "least_squares", l2=EFFORT, **limits)
start, gusts = np.array([5.0, 0.0]), np.random.default_rng(0).normal(0, 0.3, 10_000)

steer(objective, drift, start, gusts)  # compiles
began = time.perf_counter()
positions = steer(objective, drift, start, gusts)
print(f"{1e6 * (time.perf_counter() - began) / len(gusts):.1f} microseconds a step")
print("The position after 0, 2, 4, 6 and 8 s:", positions[:81:20].round(2))
