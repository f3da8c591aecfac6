"""Samplers that choose each step's rows, for `sampler=`."""

from ngd_reblock._samplers.independent import Born, Distribution, Weighted
from ngd_reblock._samplers.kdpp import KDPP, PooledKDPP
from ngd_reblock._samplers.protocol import Sampler
from ngd_reblock._samplers.uniform import Uniform

__all__ = ["KDPP", "Born", "Distribution", "PooledKDPP", "Sampler", "Uniform", "Weighted"]
