"""From the user's functions and pytrees to flat, checked arrays, and back."""
