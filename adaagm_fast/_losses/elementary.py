"""exp and log on SIMD lanes, without branches. Numba has no vector versions of its own."""

from __future__ import annotations

import math

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Lanes, magnitude, where
from adaagm_fast._compile.simd_maths import merge_bits, polynomial, shift_bits

# log(2) in two parts; the first has few enough bits that its product with an exponent is exact.
_LN2_HIGH = 2977044471 / 2**32
_LN2_LOW = 1.9082149292705877e-10
_LOG2_E = 1 / math.log(2)
_SQRT2 = math.sqrt(2)
_BIAS = 1023
# A float of this size has whole numbers in its lowest bits.
_INTEGER_SCALE = 2.0**52
# Powers of two are built this much too large and scaled back, to reach the subnormal range.
_HEADROOM = 64
_SCALE_BACK = 2.0**-_HEADROOM
_LOG_BACK = math.log(_SCALE_BACK)
_UNDERFLOW = -746.0
EXP_LIMIT = 660.0
_MIDDLE = 0.5 * (_UNDERFLOW + EXP_LIMIT)
REMAINDER_RANGE = 0.34

# Taylor coefficients, highest first: (exp(r) - 1 - r) / r^2 for |r| <= log(2) / 2, and
# (atanh(s) / s - 1) / s^2 in powers of s^2 for |s| <= 0.172. Both reach full precision.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
_ATANH_SERIES = tuple(1 / k for k in range(21, 1, -2))


@inlined
def exp_remainder(x: Lanes) -> Lanes:
    """exp(x) - 1 - x, for |x| <= REMAINDER_RANGE, which is about log(2) / 2."""
    return x * x * polynomial(_EXP_SERIES, x)


@inlined
def exp(x: Lanes) -> Lanes:
    """exp(x) for x <= EXP_LIMIT, minus infinity included."""
    x = where(x < _UNDERFLOW, _UNDERFLOW, x)
    biased = x * _LOG2_E + (_INTEGER_SCALE + _BIAS + _HEADROOM)
    exponent = biased - (_INTEGER_SCALE + _BIAS + _HEADROOM)
    r = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    return (1.0 + (r + exp_remainder(r))) * shift_bits(biased, 52) * _SCALE_BACK


@inlined
def exp_or_infinity(x: Lanes) -> Lanes:
    """For any x. An underflow costs some processors a hundred cycles, so it is not computed."""
    is_outside = magnitude(x - _MIDDLE) > EXP_LIMIT - _MIDDLE
    return where(is_outside, where(x > 0.0, math.inf, 0.0), exp(where(is_outside, 0.0, x)))


@inlined
def _log_of_sum(x: Lanes, one: float) -> Lanes:
    """log(one + x), where `one` is 0 or 1."""
    biased = shift_bits((one + x) * _SQRT2, -52)
    nearest_power = shift_bits(biased, 52)
    exponent = merge_bits(biased, _INTEGER_SCALE) - (_INTEGER_SCALE + _BIAS)
    # log((one + x) / nearest_power) = 2 atanh(s), formed without rounding one + x.
    twice_s = (x + (one - nearest_power)) / (0.5 * x + 0.5 * (one + nearest_power))
    square = 0.25 * twice_s * twice_s
    tail = twice_s * square * polynomial(_ATANH_SERIES, square) + exponent * _LN2_LOW
    return exponent * _LN2_HIGH + (twice_s + tail)


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for 0 <= x <= 1e300."""
    return _log_of_sum(x, 1.0)


@inlined
def log(x: Lanes) -> Lanes:
    """log(x) for 0 < x <= 1e300."""
    is_tiny = x < 1e-300  # subnormal numbers have no exponent to read
    return _log_of_sum(where(is_tiny, x / _SCALE_BACK, x), 0.0) + where(is_tiny, _LOG_BACK, 0.0)
