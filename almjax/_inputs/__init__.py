"""The way in: from the user's functions and pytrees to flat, checked arrays."""
