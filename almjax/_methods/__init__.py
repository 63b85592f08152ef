"""The choices for `method=`."""
