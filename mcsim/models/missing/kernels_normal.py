"""exp and the normal distribution as straight-line arithmetic, so that loops which call them vectorise."""

import math

import numpy as np

from mcsim.models._shared.compiled import kernel
from mcsim.models.missing.lanes import as_exponent, fma

_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it rounds to a whole number, and leaves a biased exponent in the low bits
_UNDERFLOW = -600.0
_TAYLOR = np.array([1 / math.factorial(power) for power in range(11, -1, -1)])
# The Mills ratio at t is v * P(v), with v = 5 / (5 + t). P interpolates it at Chebyshev points over 0 <= t <= 37.
_MILLS = np.array(
    [
        0.004860019003462313,
        -0.033179644058775916,
        0.08425950387079155,
        -0.0759245129107583,
        -0.0557162651390116,
        0.1995027469707321,
        -0.25991887921855084,
        0.23052567451756154,
        -0.08300535939036725,
        0.11434656767369075,
        0.07882624599382122,
        0.12829346538598954,
        0.15238211507741822,
        0.17606747233826678,
        0.19199474863640426,
        0.20000024364573754,
        0.19999999491916162,
    ]
)


@kernel(forceinline=True)
def exp(x: float) -> float:
    """For x below 700, to a relative 1e-13. It is 0 below -600, which keeps products clear of slow denormals."""
    rounded = fma(x, 1 / math.log(2.0), _ROUNDER)
    rest = fma(rounded - _ROUNDER, -math.log(2.0), x)
    series = _TAYLOR[0]
    for term in range(1, _TAYLOR.size):
        series = fma(series, rest, _TAYLOR[term])
    value = series * as_exponent(rounded)
    return 0.0 if x < _UNDERFLOW else value


@kernel(forceinline=True)
def normal(t: float) -> tuple[float, float]:
    """The standard normal cdf and density, to a relative 1e-12 in the lower tail too."""
    density = exp(-0.5 * t * t) * (1 / math.sqrt(2 * math.pi))
    v = 5.0 / (5.0 + abs(t))
    series = _MILLS[0]
    for term in range(1, _MILLS.size):
        series = fma(series, v, _MILLS[term])
    tail = density * v * series
    return (tail if t < 0 else 1.0 - tail), density
