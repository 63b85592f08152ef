"""MALM as a gradient transformation."""


def optax_malm() -> None:
    pass
