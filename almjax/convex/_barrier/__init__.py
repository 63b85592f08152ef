"""The textbook barrier method and its phase I, for inequalities g(x) ≥ 0."""
