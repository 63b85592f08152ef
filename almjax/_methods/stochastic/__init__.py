"""MALM with one gradient step for each update of the multipliers, on minibatches."""
