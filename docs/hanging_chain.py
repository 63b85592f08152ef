"""A chain of rigid links hangs between two hooks and rests on a table. Where does it lie?"""

import jax.numpy as jnp

import almjax

LINKS, TABLE = 10, -0.35


def energy(joints, length):
    return joints[:, 1].mean()


def links_keep_their_length(joints, length):
    points = jnp.vstack([jnp.array([0.0, 0.0]), joints, jnp.array([1.0, 0.0])])
    return jnp.sum(jnp.diff(points, axis=0) ** 2, axis=1) - (length / LINKS) ** 2


def hang(length):
    straight = jnp.linspace(jnp.array([0.1, 0.0]), jnp.array([0.9, 0.0]), LINKS - 1)
    above_table = jnp.array([-jnp.inf, TABLE]), None
    return almjax.solve(energy, links_keep_their_length, straight, (length,), bounds=above_table)


sol = hang(1.4)
print(sol)
print("Heights of the joints:", sol.x[:, 1].round(3))
print("The table's push on each:", sol.multipliers.lower[:, 1].round(3))
