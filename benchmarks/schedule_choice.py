"""What the two benchmarks of schedules share: the contestants, and where the results go."""

import argparse
import dataclasses
import functools
import runpy
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

from almjax import schedules

ROOT = Path(__file__).resolve().parent.parent
BUILT_IN = [
    kind
    for kind in (getattr(schedules, name) for name in schedules.__all__)
    if issubclass(kind, schedules.Schedule) and kind is not schedules.Schedule
]
# The solver adds safeguards to `Adaptive`, so it cannot be wrapped.
TEXTBOOK = [kind for kind in BUILT_IN if kind is not schedules.Adaptive]
# Only steps are counted, so unoptimised code will do, and it compiles sooner.
QUICK = {"xla_backend_optimization_level": 0}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OneOf(schedules.Schedule):
    """Follows `options[index]`."""

    start: Any
    index: Any = 0
    options: tuple[schedules.Schedule, ...] = ()

    def init(self, progress: schedules.Progress) -> Any:
        return [option.init(progress) for option in self.options]

    def update(self, progress: schedules.Progress, state: Any) -> tuple[Any, Any, Any]:
        decisions = [s.update(progress, own) for s, own in zip(self.options, state, strict=True)]
        omega_tildes, accepts, states = zip(*decisions, strict=True)
        by_row = jnp.stack(jnp.broadcast_arrays(*omega_tildes))
        return by_row[self.index], jnp.stack(accepts)[self.index], list(states)


@functools.cache
def make_schedule(kind: type, start: float) -> schedules.Schedule:
    """The textbook schedules share one compiled solver."""
    if kind not in TEXTBOOK:
        return kind(start=start)
    return OneOf(start, TEXTBOOK.index(kind), tuple(other(start) for other in TEXTBOOK))


class Choice(NamedTuple):
    kinds: list[type]

    @classmethod
    def from_command_line(cls, description: str) -> "Choice":
        parser = argparse.ArgumentParser(description=description.partition("\n")[0])
        parser.add_argument(
            "own", nargs="*", metavar="FILE:CLASS", help="a Schedule of yours that takes start="
        )
        named = [entry.rpartition(":") for entry in parser.parse_args().own]
        if not all(Path(file).is_file() for file, _, _ in named):
            parser.error("name a schedule by its file and class, such as mine.py:Geometric")
        return cls(BUILT_IN + [runpy.run_path(file)[name] for file, _, name in named])

    def save(self, name: str, figure: Figure) -> None:
        """Only the built-in schedules alone redraw the manual."""
        folder = ROOT / ("docs/img" if self.kinds == BUILT_IN else "benchmarks/results")
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"schedules-{name}.png", dpi=100)
        print(f"Drew {folder / f'schedules-{name}.png'}")


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(line) + " |\n" for line in lines)
