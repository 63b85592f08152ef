"""What the engine is made of, and what it carries from step to step."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from .._core.problem import Answer, Problem, Settings, Units
from ..schedules import Schedule
from .subproblem import Point, Subproblem
from .walls import Walls


class Engine(NamedTuple):
    """The exchangeable parts. A method is a choice of these."""

    schedule: Schedule
    walls: Walls
    subproblem: Callable[[Array, Array, Array], Subproblem]
    """From ω, ω̃ and λ."""
    scale: bool


class Attempt(NamedTuple):
    """What stays fixed during one run from a starting point."""

    problem: Problem
    """In the user's units."""
    settings: Settings
    engine: Engine
    x0: Array
    given: Array
    """The first attempt's x0."""
    last_end: Array
    """Where the attempt before this one ended."""
    original: Units
    """The user's units at the first attempt's start. Infinite during that attempt."""
    least_unit: Array
    """For each variable, from an earlier attempt."""
    first_step: Array
    patient: Array
    """Whether to go on after rests in vain, or while the violation does not fall."""
    barrier: Array
    """Whether to start with one."""
    uniform: Array
    """Whether all hard rows are weighted alike, in the user's units."""
    timid: Array
    """Whether to take short steps, in units that are the start as it was given."""
    roof: Array
    """The objective that no step may exceed."""


class Safeguards(NamedTuple):
    shift: Array
    """The last shift that inertia correction needed."""
    damping: Array
    """The least shift of the next step."""
    failures: Array
    """Steps in a row that got nowhere."""
    polished: Array
    """Points in a row that met the tolerance."""
    distance: Array
    """The length of the last Newton step, in the variables' units."""
    excess: Array
    """Of the last point's `Optimality`."""
    travel: Array
    """The longest step taken."""
    quiet: Array
    """Recent steps that promised no gain."""
    idle: Array
    """Steps in a row that were damped for that reason."""
    rests: Array
    """How many such runs did not end in a solution."""
    least_violation: Array
    waited: Array
    """Steps since the violation last halved."""


class Level(NamedTuple):
    """How good a point is, in the user's units."""

    objective: Array
    """With the soft rows' penalties."""
    violation: Array
    """Of the hard rows, in their original units. 0 if they hold to the tolerance."""
    margin: Array
    """A change in the objective that is too small to matter."""


class State(NamedTuple):
    scaling: Units
    """The powers of two that the problem, and all below, is divided by."""
    calibrated: Array
    first: Units
    original: Units
    """As for an `Attempt`, but always known."""
    units: Units
    point: Point
    walls: Any
    previous: tuple[Point, Any]
    """The point and the walls' state before the last step."""
    anchor: Array
    omega_tilde: Array
    """In the unit of each row's penalty."""
    schedule: Any
    safeguards: Safeguards
    step_length: Array
    fresh: Array
    """Whether the schedule has yet to see this step."""
    answer: Answer
    """The best point so far, in the user's units."""
    level: Level
    """Of the answer."""
    astray: Array
    """Whether a fit ended in doubt, or has been far below its units."""
    leanest: Array
    """The least `bulk` of any point so far, in the user's units."""
    start_level: Level
    """Infinite until the start has been assessed."""
    feasible: Array
    """Whether any point so far met the hard rows, in this attempt or an earlier one."""

    @property
    def status(self) -> Array:
        return self.answer.status
