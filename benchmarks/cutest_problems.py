"""CUTEst problems from the `sif2jax` package, as plain functions of one flat vector."""

import dataclasses
import functools
import importlib
import importlib.util
import re
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise f subject to eq = 0, ineq ≥ 0 and lower ≤ x ≤ upper."""

    name: str
    f: Callable[[jax.Array], jax.Array]
    eq: Callable[[jax.Array], jax.Array]
    ineq: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def n_eq(self) -> int:
        return jax.eval_shape(self.eq, self.x0).size

    @property
    def n_ineq(self) -> int:
        return jax.eval_shape(self.ineq, self.x0).size

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        return (self.lower, self.upper) if np.isfinite([self.lower, self.upper]).any() else None


@functools.cache
def _modules() -> dict[str, str]:
    """Where each problem is defined.

    Importing sif2jax builds all its problems, which takes a minute. Empty stand-ins for its
    packages let one module be imported alone.
    """
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise SystemExit("This benchmark needs sif2jax: pip install '.[bench]'")
    root = Path(spec.origin).parent
    modules = {}
    for path in sorted(root.rglob("*.py")):
        dotted = path.relative_to(root.parent).with_suffix("").parts
        if path.stem == "__init__":
            package = types.ModuleType(".".join(dotted[:-1]))
            package.__path__ = [str(path.parent)]
            sys.modules.setdefault(package.__name__, package)
        else:
            classes = re.findall(r"^class (\w+)\(", path.read_text(), re.MULTILINE)
            modules |= dict.fromkeys(classes, ".".join(dotted))
    return modules


def load(name: str) -> Problem:
    source = getattr(importlib.import_module(_modules()[name]), name)()
    x0, args = np.asarray(source.y0, float), source.args
    bounds = getattr(source, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.full(x0.shape, bound, float) for bound in bounds)

    def rows(kind: int, x: jax.Array) -> jax.Array:
        leaves = jax.tree.leaves(source.constraint(x)[kind])
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])

    f = lambda x: jnp.sum(source.objective(x, args), dtype=float)
    return Problem(name, f, lambda x: rows(0, x), lambda x: rows(1, x), x0, lower, upper)


def small(family: str, most_variables: int, most_rows: int, sample: int | None) -> list[str]:
    """The problems up to this size in those of sif2jax's modules that match `family`.

    With `sample`, only that many, in an order that depends on nothing but a hash of the name.
    """
    names: list[str] = []
    for name, module in sorted(_modules().items(), key=lambda item: zlib.crc32(item[0].encode())):
        if len(names) == sample:
            break
        if not (re.search(family, module) and name.isupper()):
            continue
        try:
            source = getattr(importlib.import_module(module), name)()
            if jax.eval_shape(lambda: jnp.asarray(source.y0)).size > most_variables:  # noqa: B023
                continue
            problem = load(name)
            if 0 < problem.n_eq + problem.n_ineq <= most_rows:
                names.append(name)
        except (TypeError, AttributeError, ValueError, ImportError):
            continue  # An abstract base, or a problem that sif2jax ships unfinished.
    return names
