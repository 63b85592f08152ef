"""Structure, found with NumPy at trace time: patterns, colourings and elimination orders."""
