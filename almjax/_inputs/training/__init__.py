"""The way in for `optax_malm`: the user's constraints, and the optimizer around them."""
