"""The flat problem, records, bounded loops and norms."""
