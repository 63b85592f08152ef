"""MALM with an Optax optimizer for its subproblems."""


class FirstOrder:
    pass
