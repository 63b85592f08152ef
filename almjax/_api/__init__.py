"""One module for each entry point: check the arguments, call down, build the result."""
