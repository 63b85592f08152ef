"""A batch of dense quadratic programs with their gradients, beside Moreau, on one core.

python benchmarks/qp_layer.py
"""

import jax
import jax.numpy as jnp
import moreau
import numpy as np
from batch import timed  # It also pins the process to one core, and turns on float64.

import almjax

COUNT = 2048


def draw(n: int) -> tuple[np.ndarray, ...]:
    """Return Q, q, G and h for: minimise ½xᵀQx + qᵀx subject to Gx ≤ h. Zero is feasible."""
    rng = np.random.default_rng(n)
    factors = rng.normal(size=(COUNT, 2 * n, n))
    cost = factors.mT @ factors / (2 * n), rng.normal(size=(COUNT, n))
    return *cost, rng.normal(size=(COUNT, 2 * n, n)), rng.uniform(0.2, 1, (COUNT, 2 * n))


def layer(Q: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
    cost = lambda x: x @ Q @ x / 2 + q @ x
    return almjax.solve(cost, x0=jnp.zeros_like(q), ineq=lambda x: h - G @ x).x


@jax.jit
def by_almjax(*data: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    """Return x, and the gradients of |x|²/2 in all the data."""
    x, pull_back = jax.vjp(jax.vmap(layer), *data)
    return x, pull_back(x)


def compare(n: int) -> None:
    Q, q, G, h = data = draw(n)
    dense = lambda rows: (n * np.arange(rows + 1), np.arange(rows * n) % n)
    settings = moreau.Settings(
        solver="active_set", device="cpu", batch_size=COUNT, enable_grad=True
    )
    cones = moreau.Cones(num_nonneg_cones=2 * n)
    peer = moreau.CompiledSolver(n, 2 * n, *dense(n), *dense(2 * n), cones, settings)

    def by_moreau() -> tuple[np.ndarray, np.ndarray]:
        peer.setup(Q.reshape(COUNT, -1), G.reshape(COUNT, -1))
        x = peer.solve(q, h).x
        return x, peer.backward(x)["dq"]

    on_device = jax.device_put(data)
    (x, gradients), ours, setup = timed(lambda: by_almjax(*on_device))
    (peer_x, peer_dq), theirs, _ = timed(by_moreau)
    agree = (abs(x - peer_x).max(1) < 1e-5) & (abs(gradients[1] - peer_dq).max(1) < 1e-3)
    print(
        f"{n} variables: almjax {ours / COUNT * 1e6:.1f} µs, {setup:.0f} s to compile; "
        f"Moreau {theirs / COUNT * 1e6:.1f} µs; {agree.mean():.2%} agree"
    )


if __name__ == "__main__":
    compare(10)
    compare(30)
