"""Find the axes along which a program repeats one formula, such as a trajectory's stages."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend import core
from scipy import sparse
from scipy.sparse import csgraph

from ..jaxprs import ELEMENTWISE, is_plain

_SHORTEST = 5  # A shorter axis is written out, since it cannot fill a vector register twice.
_FEWEST_EQUATIONS = 100  # XLA copes well with a shorter formula.
_MOST_BREAKS = 0.1  # The share of its equations that may mix the entries along a mapped axis.
_MOST_ENTRIES = 128  # The most to write out for one array.
_LEAST_SHARE = 0.8  # Of a program's equations, that must be repeated formulas.
# LLVM takes about a quarter as long for one operation as XLA does for one equation, and longer
# for each of very many.
_MOST_GROWTH, _MOST_WORK = 4, 20_000
# XLA may lower these to calls of its own, and aborts if it finds one within a reduction.
_CALLED = "acos acosh asin asinh atanh cosh digamma erf erfc lgamma polygamma sinh"
FUSIBLE = ELEMENTWISE.difference(_CALLED.split())

Axis = tuple[Any, int]
"""A variable of the program, and one of its dimensions."""


class MappedAxes:
    """The mapped axes of a program's variables.

    Two axes are the same if an equation passes one through to the other. The main axis is the one
    that the most equations pass through. Others count too if many do, as for the directions of
    a derivative.
    """

    def __init__(self, equations: Sequence[Any]) -> None:
        links = [list(_links(eqn)) for eqn in equations]
        roots = _representatives(list(itertools.chain(*links)))
        broken = [
            set(map(roots.get, _broken(*pair))) for pair in zip(equations, links, strict=True)
        ]
        passes = Counter(root for pairs in links for root in {roots[axis] for axis, _ in pairs})
        breaks = Counter(itertools.chain(*broken))
        chosen = [
            axis
            for axis, count in passes.most_common()
            if count >= max(_FEWEST_EQUATIONS, breaks[axis] / _MOST_BREAKS)
            and _size(axis) >= _SHORTEST
        ]
        # The last axis becomes the innermost loop, which is the one that is vectorised.
        numbers = {axis: k for k, axis in enumerate(sorted(chosen, key=_size))}
        self.sizes = list(map(_size, numbers))
        self._mapped: dict[Any, dict[int, int]] = {}
        for (var, dimension), root in roots.items():
            if root in numbers:
                self._mapped.setdefault(var, {})[dimension] = numbers[root]

        main = numbers[chosen[0]] if chosen else None
        repeated = [
            eqn
            for eqn, mixed in zip(equations, broken, strict=True)
            if any(main in self.of(var).values() for var in eqn.outvars)
            and mixed.isdisjoint(numbers)
            and self._is_short(eqn)
        ]
        self._repeated = {eqn.outvars[0] for eqn in repeated}
        work = sum(self._operations(eqn) for eqn in repeated)
        is_compact = work <= min(_MOST_WORK, _MOST_GROWTH * len(repeated))
        self.pay = is_compact and len(repeated) > _LEAST_SHARE * len(equations)
        """Whether the program is mostly repeated formulas, which compile no slower written out."""

    def is_repeated(self, eqn: Any) -> bool:
        """Return whether the equation repeats a short formula along the main axis."""
        return not self._repeated.isdisjoint(eqn.outvars)

    def of(self, var: Any) -> dict[int, int]:
        """Return the number of the mapped axis for each dimension of `var` that has one."""
        return {} if isinstance(var, core.Literal) else self._mapped.get(var, {})

    def entry_shape(self, var: Any) -> tuple[int, ...]:
        """Return the shape of `var`, with 1 for each mapped axis."""
        mapped = self.of(var)
        return tuple(1 if d in mapped else size for d, size in enumerate(var.aval.shape))

    def _operations(self, eqn: Any) -> int:
        """Return about how many operations on scalars the equation becomes."""
        name, operand, result = eqn.primitive.name, eqn.invars[0], eqn.outvars[0]
        if name == "dot_general":
            summed = [operand.aval.shape[d] for d in eqn.params["dimension_numbers"][0][0]]
            return 2 * math.prod([*self.entry_shape(result), *summed])
        if name == "add_any":  # Most of these add a slice's cotangent to zeros.
            return 1
        entries = math.prod(self.entry_shape(operand if name == "reduce_sum" else result))
        return entries if name in FUSIBLE or name == "reduce_sum" else 0

    def _is_short(self, eqn: Any) -> bool:
        """Return whether the equation can be written out for one stage, in few operations."""
        variables = [*eqn.invars, *eqn.outvars]
        if _passed(eqn) is None:
            return False
        entries = [math.prod(self.entry_shape(var)) for var in variables]
        is_short = min(entries) > 0 and max(entries) <= _MOST_ENTRIES
        # An array that has one axis twice pairs each stage with each other one.
        return is_short and all(len(set(m.values())) == len(m) for m in map(self.of, variables))


def _representatives(links: list[tuple[Axis, Axis]]) -> dict[Axis, Axis]:
    """Map all axes that a chain of links joins to one of them."""
    axes = list(dict.fromkeys(itertools.chain(*links)))
    number = {axis: k for k, axis in enumerate(axes)}
    ends = np.array([(number[a], number[b]) for a, b in links], int).reshape(-1, 2).T
    graph = sparse.coo_array((np.ones(len(links)), tuple(ends)), shape=(len(axes),) * 2)
    components = csgraph.connected_components(graph, directed=False)[1]
    last = dict(zip(components, axes, strict=True))
    return {axis: last[component] for axis, component in zip(axes, components, strict=True)}


def _size(axis: Axis) -> int:
    return axis[0].aval.shape[axis[1]]


def _axes(var: Any) -> list[Axis]:
    return [] if isinstance(var, core.Literal) else [(var, d) for d in range(_rank(var))]


def _rank(var: Any) -> int:
    return len(getattr(var.aval, "shape", ()))


def _links(eqn: Any) -> Iterator[tuple[Axis, Axis]]:
    """Yield each axis of an operand that passes through unchanged, with the result's axis."""
    for var, passed in zip(eqn.invars, _passed(eqn) or (), strict=False):
        for result in eqn.outvars:
            pairs = (((var, d), (result, e)) for d, e in passed.items())
            yield from (pair for pair in pairs if _size(pair[0]) == _size(pair[1]) > 1)


def _broken(eqn: Any, links: list[tuple[Axis, Axis]]) -> set[Axis]:
    """Return the axes whose entries the equation mixes, picks or makes."""
    makes_copies = eqn.primitive.name == "broadcast_in_dim"
    variables = [*eqn.invars, *([] if makes_copies else eqn.outvars)]
    return {axis for var in variables for axis in _axes(var)}.difference(*links)


def _passed(eqn: Any) -> list[dict[int, int]] | None:
    """Map the dimensions of each operand to the results', or return None for an unknown equation.

    A dimension that comes out with another size does not pass through.
    """
    name, params, variables = eqn.primitive.name, eqn.params, [*eqn.invars, *eqn.outvars]
    if not all(is_plain(v.aval) for v in variables) or not eqn.invars:
        return None
    if any(isinstance(var, core.Literal) and _rank(var) for var in eqn.invars):
        return None
    before, after = eqn.invars[0].aval.shape, eqn.outvars[0].aval.shape
    but = lambda dropped, shape=before: [d for d in range(len(shape)) if d not in dropped]
    in_place = lambda dropped: {d: d for d in but(dropped)}
    closed_up = lambda dropped: {d: e for e, d in enumerate(but(dropped))}
    match name:
        case _ if name in FUSIBLE or name in ("concatenate", "slice", "split"):
            return [{d: d for d in range(_rank(var))} for var in eqn.invars]
        case "optimization_barrier" if len(eqn.invars) == 1:
            return [in_place(())]
        case "broadcast_in_dim":
            places = list(params["broadcast_dimensions"])
            return [dict(enumerate(places))] if places == sorted(places) else None
        case "transpose":
            return [{d: e for e, d in enumerate(params["permutation"])}]
        case "pad":
            return [in_place([d for d, p in enumerate(params["padding_config"]) if any(p)]), {}]
        case "rev":
            return [in_place(params["dimensions"])]
        case "squeeze":
            return [closed_up(params["dimensions"])]
        case "reduce_sum":
            return [closed_up(params["axes"])]
        case "unstack":
            return [closed_up([params["axis"]])]
        case "stack":
            return [dict(enumerate(but([params["axis"]], after)))] * len(eqn.invars)
        case "reshape" if params["dimensions"] is None:
            place = lambda shape, d: (math.prod(shape[:d]), shape[d])
            found = {place(after, e): e for e in range(len(after))}
            pairs = ((d, found.get(place(before, d))) for d in range(len(before)))
            return [{d: e for d, e in pairs if e is not None}]
        case "dot_general" if len({var.aval.dtype for var in variables}) == 1:
            summed, shared = params["dimension_numbers"]
            shapes = [var.aval.shape for var in eqn.invars]
            left, right = (but([*summed[k], *shared[k]], shapes[k]) for k in (0, 1))
            orders = [*shared[0], *left], [*shared[1], *[None] * len(left), *right]
            return [{d: e for e, d in enumerate(order) if d is not None} for order in orders]
    return None
