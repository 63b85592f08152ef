"""The engine's constants. Sizes are relative to the units in `units.py`."""

# The test of success.
ROUNDING = 4  # A sum is known to this many ε of its terms.
MOST_NOISE = 1e-3  # The most that rounded data explain of a row. More would hide a true conflict.
LOOSE = 10  # The looser tolerance, in multiples of tol, for a solve that makes no more progress.
STEP = 10  # The longest Newton step at a solution, in multiples of tol.
SHORTENING = 100  # The most that a regularised step is scaled up by, since its rounding is too.
FINEST = 1e-2  # A step is compared with |x|, down to this share of the unit.
LEAST_SLOPE = 1e-4  # A slope is compared with its own terms, down to this share of its unit.
CURVATURE = 1e-6  # Negative curvature counts beyond this. Less is as likely to be a flat valley.
DIFFERENCE_ERROR = 1e-4  # Likewise for a curvature that comes from a difference of gradients.
UNCERTAINTY = 1e-2  # The most that the rounding of float32 may move a solution.
VALLEY_CURVATURE = 30  # A curvature below this many times the remaining gradient may be zero.
POLISH = 30  # While steps make progress the rows go on to tol / this, since y amplifies them.

# The test for a saddle without second derivatives.
PROBES = 20  # The most differences of gradients.
PROBED = 0.02  # They end when the squared residual is this share of one direction's part in it.
ESCAPE = 1e-2  # The move off a saddle.

# Units.
OFFSET = 10  # A start beyond this many times the move that the problem asks for is an offset.
NEGLIGIBLE = 1e-3  # A start below this share of the least move that is noticed counts as zero.
SPAN = 10  # How many times its unit a row's violation, or its change over a raised unit, may be.
LAG, BFGS_LAG = 0.6, 0.3  # An earlier unit may exceed the present one by 1/ε to this power.
SWEEPS = 8  # The most passes in which units spread from variables to rows and back.

# The Newton step.
FIRST_SHIFT = 1e-3  # The first multiple of the identity that is tried on an indefinite Hessian.
SHIFT_DECAY = 4  # A later step begins from the last shift divided by this.
PERTURBATION = 1e-2  # The push off a saddle, where the gradient gives no direction.
KRYLOV_STEPS = 30, 1000  # The most for hard rows, and for soft ones, which may be inconsistent.

# The line search.
REACH = 10  # The longest step. It keeps a step from leaping on to a plateau.
LOCAL = 1e-2  # A Newton step this short is trusted more than the values of f.
LONG = 0.1  # A step this long that gains only rounding shows that f is flat.
WORST = 1e4  # The largest residual of a row at a trial point, as in Ipopt's filter.
NEAR = 1e-3  # The error below which the merit function begins to trust the multipliers.
CORRECTIONS = 4  # The most second-order corrections of one trial point.
SLACK_RESET = 0.2  # A slack follows its row, unless that leaves less than this share of a gap.
SECANT = 1e-3  # The longest step whose change of gradient tells the curvature at its end.

# Bounds.
GUESSES = 4  # The most active sets to try for one step, before the barrier takes over.
BFGS_GUESSES = 15  # Likewise where a factorisation is cheap beside the model's evaluation.
PUSH = 0.05  # How far inside the bounds the barrier begins, and its first μ.
CROSSOVER = 1e-2  # The error below which the barrier's guess at the active set is tried.
LEAST_SIGMA = 1e-4  # The least centring parameter: the factor on μ in one step.
BLOCKED = 0.2  # A predictor step shorter than this means that the point is badly centred.
BARRIER_DAMPING = 1e-5  # Times μ, the slope that keeps a one-sided barrier bounded below.

# Progress and restarts.
IDLE = 3  # Steps without progress before the looser tolerance applies.
HEAVY_DAMPING = 1  # A step damped by more than this is not Newton's, and counts as two idle ones.
PATIENCE = 40  # Steps without progress before a restart.
RESTARTS = 3  # Restarts before a solve has stalled.
RETREATS = 8  # Halvings of a step that led to a derivative that is not finite.
FARKAS = 1e4  # Multipliers this large, on rows that no step improves, suggest infeasibility.
RESTORED = 1e-4  # Restoration ends when the violation has fallen by this factor.

# Unboundedness, in powers of 1/ε.
VALLEY = 0.6  # The distance from the start beyond which rounding may be what ends a descent.
BFGS_VALLEY = 0.5, 0.85  # Likewise for quasi-Newton steps that have stalled, and that have not,
BFGS_FALL = 0.3  # if f has fallen by this many of its first units.
