"""The test for a saddle in a solve whose steps used no second derivatives."""


def difference_length(eps: float) -> float:
    """The scaled length of a difference of gradients: 6e-6 in float64, and 5e-3 in float32."""
    return eps ** (1 / 3)
