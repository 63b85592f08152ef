"""Follow dependence and constants through a traced program, its branches and its loops."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from .._core.jaxprs import callee, equations, interpret, is_plain, scan_parts
from .._eager.kernels import evaluate
from . import patterns, rules
from .exactness import is_exact
from .patterns import Pattern
from .values import Declined, Value, given

_MOST_UNROLLED = 20_000  # Equations. A longer scan is analysed from one pass through its body.
_MOST_ROUNDS = 16  # For the carry of a loop to settle.


def run(program: Any, arguments: list[Value]) -> list[Value]:
    """What is known of the results of a jaxpr, open or closed."""
    return interpret(program, arguments, _apply, given, frugal=True)


def _apply(eqn: Any, operands: list[Value]) -> list[Value]:
    name = eqn.primitive.name
    if (program := callee(eqn)) is not None:
        return run(program, operands)
    constants = [value.constant for value in operands if value.constant is not None]
    if len(constants) == len(operands) and is_repeatable(eqn):
        # A primitive that cannot run outside its transformation is merely unknown.
        with contextlib.suppress(NotImplementedError):
            results = evaluate(eqn, *constants)
            if is_exact(eqn, constants, results):
                return [Value(array.shape, array) for array in results]
    tracked = any(value.pattern is not None for value in operands)
    rule = _CONTROL.get(name) or (rules.RULES if tracked else rules.ZERO_RULES).get(name)
    if rule is not None and any(var.aval.size for var in eqn.outvars):
        with contextlib.suppress(Declined):
            return rule(eqn, operands)
    return rules.anything(eqn, operands)


def is_repeatable(eqn: Any) -> bool:
    """Whether the same operands always give the same results, as NumPy arrays."""
    name = eqn.primitive.name
    if eqn.effects or "callback" in name or name.startswith("rng") or name in _CONTROL:
        return False
    return (name == "iota" or bool(eqn.invars)) and all(is_plain(v.aval) for v in eqn.outvars)


def _either(*values: Value) -> Value:
    return Value(values[0].shape, pattern=patterns.union(value.pattern for value in values))


def _entries(values: Sequence[Value]) -> int:
    return sum(value.pattern.nnz for value in values if value.pattern is not None)


def _cond(eqn: Any, operands: list[Value]) -> list[Value]:
    (index, *rest), branches = operands, eqn.params["branches"]
    if index.pattern is not None:
        raise Declined
    if index.constant is not None:
        return run(branches[int(np.clip(index.constant, 0, len(branches) - 1))], rest)
    return list(map(_either, *(run(branch, rest) for branch in branches)))


def _while(eqn: Any, operands: list[Value]) -> list[Value]:
    """Any number of passes: widen the carry until one more pass adds nothing."""
    tests, count = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    fixed, carry = operands[tests : tests + count], list(map(_either, operands[tests + count :]))
    for _ in range(_MOST_ROUNDS):
        wider = list(map(_either, carry, run(eqn.params["body_jaxpr"], fixed + carry)))
        if _entries(wider) == _entries(carry):
            (going,) = run(eqn.params["cond_jaxpr"], operands[:tests] + carry)
            if going.pattern is None:
                return carry
            break
        carry = wider
    raise Declined


def _linear_solve(eqn: Any, operands: list[Value]) -> list[Value]:
    counts = eqn.params["const_lengths"]
    start = counts.matvec + counts.vecmat
    arguments = operands[start : start + counts.solve] + operands[sum(counts) :]
    return run(eqn.params["jaxprs"].solve, arguments)


def _scan(eqn: Any, operands: list[Value]) -> list[Value]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    parts = scan_parts(eqn, operands)
    nested = list(equations(body))
    passes = max((inner.params["length"] for inner in nested if _is_scan(inner)), default=1)
    # Going step by step is slow. It pays where a step has indices of its own, which a scan that
    # depends on no input may be counting out for one that does.
    varying = [*eqn.invars[len(parts[0]) :], *eqn.outvars]
    indexed = any(is_plain(var.aval) and var.aval.dtype.kind in "iu" for var in varying)
    budget = _MOST_UNROLLED if indexed else _MOST_UNROLLED // 50
    if 0 < length * passes * len(nested) <= budget and (indexed or _entries(operands)):
        return _unrolled_scan(eqn, *parts)
    if length and _entries(operands):
        return _summarised_scan(eqn, *parts)
    raise Declined


def _is_scan(eqn: Any) -> bool:
    return eqn.primitive.name == "scan"


def _stacked(values: Sequence[Value], width: int) -> Pattern:
    parts = [patterns.empty(v.size, width) if v.pattern is None else v.pattern for v in values]
    patterns.allow(sum(part.nnz for part in parts), sum(v.size for v in values), width)
    return patterns.stack(parts or [patterns.empty(0, width)])


def _width(values: Sequence[Value]) -> int:
    return next(value.pattern.shape[1] for value in values if value.pattern is not None)


def _unrolled_scan(
    eqn: Any, fixed: list[Value], carry: list[Value], sequences: list[Value]
) -> list[Value]:
    length, direction = eqn.params["length"], -1 if eqn.params["reverse"] else 1

    def item(value: Value, t: int) -> Value:
        size = value.size // length
        at = lambda array: None if array is None else np.asarray(array[t])
        rows = None if value.pattern is None else value.pattern[t * size : (t + 1) * size]
        return Value(value.shape[1:], at(value.constant), at(value.nonzero), rows)

    outputs = []
    for t in range(length)[::direction]:
        results = run(eqn.params["jaxpr"], fixed + carry + [item(value, t) for value in sequences])
        carry = results[: len(carry)]
        outputs.append(results[len(carry) :])

    def joined(items: tuple[Value, ...]) -> Value:
        shape = (length, *items[0].shape)
        constants = [item.constant for item in items if item.constant is not None]
        if len(constants) == length:
            return Value(shape, np.stack(constants))
        return Value(shape, pattern=_stacked(items, _width(items)) if _entries(items) else None)

    return carry + [joined(items) for items in zip(*outputs[::direction], strict=True)]


def _summarised_scan(
    eqn: Any, fixed: list[Value], carry: list[Value], sequences: list[Value]
) -> list[Value]:
    """Find once how the body links its operands to its results, then apply that to every step."""
    length, width = eqn.params["length"], _width(fixed + carry + sequences)
    count = lambda values: sum(value.size for value in values)
    items = [Value(value.shape[1:]) for value in sequences]
    operands = fixed + list(map(_either, carry)) + items
    tracked = [v.pattern is not None for v in fixed] + [True] * len(carry)
    tracked += [v.pattern is not None for v in sequences]
    # Counters and flags carry no derivative, and marking them would join every use of them.
    inexact = [jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in eqn.invars]
    seeds, starts = patterns.identity(count(operands)), np.cumsum([0] + [v.size for v in operands])
    marked = [
        Value(value.shape, pattern=seeds[start : start + value.size]) if wanted and real else value
        for value, start, wanted, real in zip(operands, starts, tracked, inexact, strict=False)
    ]
    results = run(eqn.params["jaxpr"], marked)
    links = _stacked(results, count(operands))
    first, size = count(fixed), count(carry)
    from_fixed, from_carry, from_items = (
        links[:, :first],
        links[:, first : first + size],
        links[:, first + size :],
    )

    def at_each_step(link: Pattern, pattern: Pattern) -> Pattern:
        patterns.allow(length * link.nnz, length * max(*link.shape, 1))
        repeated = sparse.kron(patterns.identity(length), link, "csr").astype(bool)
        return patterns.compose(repeated, pattern)

    def by_step(values: list[Value]) -> list[np.ndarray]:
        """Where each sequence's elements sit, when rows go by step in the order of execution."""
        rows = np.arange(length * count(values)).reshape(length, -1)
        rows = rows[::-1] if eqn.params["reverse"] else rows
        return np.split(rows, np.cumsum([v.size for v in values], dtype=int), axis=1)[:-1]

    order = np.concatenate([np.zeros(0, int)] + [rows.ravel() for rows in by_step(items)])
    inputs = _stacked(sequences, width)[np.argsort(order)]
    shared = patterns.compose(from_fixed, _stacked(fixed, width))
    everywhere = lambda pattern: patterns.take(
        pattern, np.tile(np.arange(pattern.shape[0]), length)
    )
    fresh = lambda rows: everywhere(shared[rows]) + at_each_step(from_items[rows], inputs)

    # All that the carry can ever hold.
    initial = _stacked(carry, width)
    any_step = patterns.pool(inputs, (length, count(items)), [0])[0]
    ever = initial + shared[:size] + patterns.compose(from_items[:size], any_step)
    ever = _closure(from_carry[:size], ever)

    # Step by step, the part of the carry that the outputs read. It may forget after a few steps.
    feeds = from_carry[size:].T.tocsr() @ Pattern(np.ones((links.shape[0] - size, 1), bool))
    (read,) = np.nonzero(patterns.lengths(_closure(from_carry[:size].T.tocsr(), feeds)))
    entering, added = patterns.empty(length * read.size, width), fresh(read)
    for _ in range(_MOST_ROUNDS):
        leaving = added + at_each_step(from_carry[read][:, read], entering)
        before, entering = entering, patterns.stack([initial[read], leaving])[: leaving.shape[0]]
        if entering.nnz == before.nnz:
            break
    else:
        entering = everywhere(ever[read])

    outputs = fresh(slice(size, None)) + at_each_step(from_carry[size:][:, read], entering)
    ends = np.cumsum([value.size for value in carry], dtype=int)
    found = [ever[end - value.size : end] for value, end in zip(carry, ends, strict=True)]
    found += [patterns.take(outputs, rows) for rows in by_step(results[len(carry) :])]
    return [
        Value(var.aval.shape, pattern=pattern if pattern.nnz else None)
        for var, pattern in zip(eqn.outvars, found, strict=True)
    ]


def _closure(links: Pattern, pattern: Pattern) -> Pattern:
    """`pattern` and all that follows from it by any number of `links`."""
    while (wider := pattern + patterns.compose(links, pattern)).nnz > pattern.nnz:
        pattern, links = wider, links + patterns.compose(links, links)
    return pattern


_CONTROL: dict[str, rules.Rule] = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
    "while": _while,
}
