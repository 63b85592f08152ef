"""The conventions of `scipy.optimize.minimize`, on the way in and on the way out."""
