"""A primal-dual predictor-corrector method on the homogeneous embedding, for every cone."""
