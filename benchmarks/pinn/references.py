"""Classical solutions of the hard PINN problems. Run it to see how far each is converged."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def burgers(points, viscosity, nodes=801):
    """The Cole-Hopf integral from u = -sin πx, by the trapezoidal rule."""
    spread = np.linspace(-14, 14, nodes)
    origin = np.pi * (points[:, :1] - 2 * np.sqrt(viscosity * points[:, 1:]) * spread)
    logs = -(spread**2) - np.cos(origin) / (2 * np.pi * viscosity)
    mass = np.exp(logs - logs.max(axis=1, keepdims=True))
    return -np.average(np.sin(origin), weights=mass, axis=1)


def _periodic(start, symbol, forcing, modes, steps):
    """u_t = Lu + N(u) on [-1, 1] × [0, 1], by Fourier modes and integrating-factor Runge-Kutta.

    `symbol(k)` is L, and `forcing(u, k)` the transform of N. Gives 256 × 51 points and values.
    """
    x, k, dt = (
        np.linspace(-1, 1, modes, endpoint=False),
        np.pi * np.arange(modes // 2 + 1),
        1 / steps,
    )
    half = np.exp(symbol(k) * dt / 2)

    def push(v):
        return dt * forcing(np.fft.irfft(v), k)

    v, frames = np.fft.rfft(start(x)), [start(x)]
    for step in range(1, steps + 1):
        a = push(v)
        b = push(half * (v + a / 2))
        c = push(half * v + b / 2)
        d = push(half * (half * v + c))
        v = half**2 * (v + a / 6) + half * (b + c) / 3 + d / 6
        if step % (steps // 50) == 0:
            frames.append(np.fft.irfft(v))
    every = modes // 256
    return grid(x[::every], np.linspace(0, 1, 51)), np.array(frames).T[::every].ravel()


def allen_cahn(fineness=1):
    """The start has a kink where it wraps around, hence the many modes."""
    return _periodic(
        lambda x: x**2 * np.cos(np.pi * x),
        lambda k: -1e-4 * k**2,
        lambda u, k: np.fft.rfft(5 * u * (1 - u * u)),
        modes=16_384 * fineness,
        steps=500 * fineness,
    )


def korteweg_de_vries(fineness=1):
    return _periodic(
        lambda x: np.cos(np.pi * x),
        lambda k: 0.0025j * k**3,
        lambda u, k: -0.5j * k * np.fft.rfft(u * u),
        modes=256 * fineness,
        steps=10_000 * fineness,
    )


def lid_speed(x, xp=np):
    """1, but for a smooth fall to zero in the corners."""
    return 1 - xp.cosh(50 * (x - 0.5)) / xp.cosh(25.0)


def cavity(reynolds=100, fineness=1):
    """The velocity at 47 × 47 points, extrapolated from central differences on two grids."""
    coarse, fine = (
        _cavity_velocity(reynolds, 48 * n)[n - 1 :: n, n - 1 :: n]
        for n in (2 * fineness, 4 * fineness)
    )
    inner = np.arange(1, 48) / 48
    return grid(inner, inner), ((4 * fine - coarse) / 3).reshape(-1, 2)


def _cavity_velocity(reynolds, cells):
    """Newton's method on the stream function ψ, with Thom's rule for the walls' vorticity."""
    h, size = 1 / cells, cells + 1
    first = sparse.diags([-0.5 / h, 0.5 / h], [-1, 1], (size, size), "csr")[1:-1]
    second = sparse.diags([1 / h**2, -2 / h**2, 1 / h**2], [-1, 0, 1], (size, size), "lil")
    inner = sparse.identity(size, format="csr")[1:-1]
    second[0, 1] = second[-1, -2] = 2 / h**2  # A mirror point beyond each wall.
    second = second.tocsr()
    d_x, d_y = sparse.kron(first, inner).tocsr(), sparse.kron(inner, first).tocsr()
    whole = sparse.kronsum(second, second).tocsr()
    spread = sparse.kron(inner, inner).T.tocsr()  # From inner points to all, with zero walls.
    viscous = spread.T @ whole / reynolds
    lid = np.zeros((size, size))
    lid[:, -1] = 2 * lid_speed(np.linspace(0, 1, size)) / h

    psi, laplacian = np.zeros((cells - 1) ** 2), whole @ spread
    for _ in range(12):
        curl = laplacian @ psi + lid.ravel()
        u, v = d_y @ (spread @ psi), -d_x @ (spread @ psi)
        transport = sparse.diags(u) @ d_x + sparse.diags(v) @ d_y - viscous
        by_flow = sparse.diags(d_x @ curl) @ d_y - sparse.diags(d_y @ curl) @ d_x
        change = spsolve((transport @ laplacian + by_flow @ spread).tocsc(), transport @ curl)
        if np.abs(change).max() < 1e-9:
            return np.stack([u, v], axis=-1).reshape(cells - 1, cells - 1, 2)
        psi -= change
    raise RuntimeError(f"Newton's method did not converge at Reynolds number {reynolds}.")


if __name__ == "__main__":
    points = grid(np.linspace(-1, 1, 256), np.linspace(0, 1, 21))
    solvers = {
        "burgers": lambda fineness: (points, burgers(points, 0.01 / np.pi, 800 * fineness + 1)),
        "allen_cahn": allen_cahn,
        "korteweg_de_vries": korteweg_de_vries,
        "cavity": cavity,
    }
    for name, solver in solvers.items():
        used, finer = (solver(fineness=fineness)[1] for fineness in (1, 2))
        change = np.linalg.norm(used - finer) / np.linalg.norm(finer)
        print(f"{name} changes by {change:.1e} on a grid twice as fine", flush=True)
