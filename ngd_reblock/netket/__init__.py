"""ReBlocK for NetKet. Importing this imports NetKet, which turns on JAX's 64-bit mode."""

from ngd_reblock.netket._driver import VMC_ReBlocK
from ngd_reblock.netket._preconditioner import ReBlocK

__all__ = ["ReBlocK", "VMC_ReBlocK"]
