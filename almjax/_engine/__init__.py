"""The engine behind every method: `loop.py` drives the parts in the other modules."""
