"""Derivatives for an equation in one space dimension and time."""

import jax
import jax.numpy as jnp
from folx import forward_laplacian


def space_time_derivatives(function, point):
    """u, u_t, u_x and u_xx at the point (x, t), in one forward pass."""

    def at_time(t):
        u = forward_laplacian(lambda x: function(jnp.append(x, t)))(point[:1])
        return u.x, (u.jacobian.dense_array[0], u.laplacian)

    u, u_t, (u_x, u_xx) = jax.jvp(at_time, (point[1],), (jnp.ones_like(point[1]),), has_aux=True)
    return u, u_t, u_x, u_xx
