"""The way out: what a solution says of itself."""
