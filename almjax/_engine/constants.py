"""The engine's constants. Sizes are relative to the scales in `scaling.py`."""

# The test of success.
MOST_NOISE = 1e-3  # The most that rounded data explain of a row. More would hide a true conflict.
LOOSE = 10  # A quantity below this many times tol is next to nothing.
STEP = 10  # While steps make progress they go on until Newton's is below this many times tol.
FINEST = 1e-2  # A step is compared with |x|, down to this share of the scale.
CURVATURE = 1e-6  # Negative curvature counts beyond this. Less is as likely to be a flat valley.
DIFFERENCE_ERROR = 1e-4  # Likewise for a curvature that comes from a difference of gradients.
UNCERTAINTY = 1e-2  # The most that the rounding of float32 may move a solution.
VALLEY_CURVATURE = 30  # A curvature below this many times the remaining gradient may be zero.
POLISH = 30  # While steps make progress the rows go on to tol / this, since y amplifies them.
SINGULAR = 0.1  # An added diagonal with this share of a step's energy decides that step.
LEVEL = 0.85  # A slope below ε to this power, beside its terms, has vanished.
CONFLICT = 1e-3  # A violation that no step removes counts beyond this share of tol.
MULTIPLIER_ERROR = 1e-12  # That of a degenerate program's multipliers, beside the largest slope.
SWAMPED = 1e-3  # Multipliers whose rounding is this share of f's slopes prove nothing.
FEASIBLE = 1e-6  # Of the points that a failed solve met, those this near the rows are feasible.

# The test for a saddle without second derivatives.
PROBES = 20  # The most differences of gradients.
PROBED = 0.02  # They end when the squared residual is this share of one direction's part in it.
ESCAPE = 1e-2  # The move off a saddle.

# Scaling.
RESOLUTION = 1e-4  # A slope is compared with its own terms, down to this share of f's unit.
SPAN = 10  # Curvature within this many times the multipliers' slopes may be theirs, not f's.
NEEDED = 0.1  # A variable's scale is at least this share of the move that the problem asks of it.
DWARFING = 1e4  # The most that variables on their bounds may raise f's scale by.
LAG = 0.6  # A row's earlier scale may exceed the present one by 1/ε to this power.

# The Newton step.
FIRST_SHIFT = 1e-3  # The first multiple of the identity that is tried on an indefinite Hessian.
SHIFT_DECAY = 4  # A later step begins from the last shift divided by this.
PERTURBATION = 1e-2  # The push off a saddle, where the gradient gives no direction.
KRYLOV_STEPS = 30, 1000  # The most for hard rows, and for soft ones, which may be inconsistent.

# The line search.
REACH = 10  # The longest step. The functions may mean nothing, or overflow, much further off.
LONG = 1e-2  # A step this long that gains only rounding shows that f is flat.
NEAR = 1e-3  # The error below which the merit function begins to trust the multipliers.
CORRECTIONS = 4  # The most second-order corrections of one trial point.
SECANT = 1e-3  # The longest step whose change of gradient tells the curvature at its end.
WATCHDOG_PATIENCE = 10  # Shortened steps before full ones are first taken on trust, as in Ipopt.
WATCHDOG_STEPS = 5  # The most of those that may follow each other without reaching a lower point.

# Bounds.
GUESSES = 4  # The most active sets to try for one step, before the barrier takes over.
BFGS_GUESSES = 15  # Likewise where a factorisation is cheap beside the model's evaluation.
PUSH = 0.05  # How far inside the bounds the barrier begins, and its first μ.
CROSSOVER = 1e-2  # The error below which the barrier's guess at the active set is tried.
LEAST_SIGMA = 1e-4  # The least centring parameter: the factor on μ in one step.
BLOCKED = 0.2  # A predictor step shorter than this means that the point is badly centred.
BARRIER_DAMPING = 1e-5  # Times μ, the slope that keeps a one-sided barrier bounded below.

# Progress and restarts.
IDLE = 3  # Steps without progress after which a point that passes is polished no further.
HEAVY_DAMPING = 1  # A step damped by more than this is not Newton's, and counts as two idle ones.
PATIENCE = 40  # Steps without progress before a restart.
RESTARTS = 3  # Restarts before a solve has stalled.
RETREATS = 8  # Halvings of a step that led to a derivative that is not finite.
FARKAS = 1e4  # Multipliers this large, on rows that no step improves, suggest infeasibility.
RESTORED = 1e-4  # Restoration ends when the violation has fallen by this factor.

# Unboundedness.
FALLING = 1e-3  # f still falls if its slope is worth this share of its whole fall.
VALLEY = 0.6  # Beyond a distance of 1/ε to this power, rounding may be what ends a descent.
BFGS_VALLEY = 0.5, 0.85  # Likewise for quasi-Newton steps that have stalled, and that have not.
