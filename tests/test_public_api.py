"""Every public name and signature is permanent. Extend `public_api.txt`; never change a line."""

import dataclasses
import enum
import inspect
import subprocess
import sys
from pathlib import Path

import almjax


def describe(path, value):
    if inspect.ismodule(value):
        return [
            line
            for name in value.__all__
            for line in describe(f"{path}.{name}", getattr(value, name))
        ]
    if isinstance(value, enum.EnumMeta):
        return [f"{path}.{member.name} = {member.value}" for member in value]
    if dataclasses.is_dataclass(value) and path.endswith("Solution"):  # Read, never constructed.
        names = {*dir(value), *value.__dataclass_fields__}
        return [f"{path}.{name}" for name in sorted(names) if not name.startswith("_")]
    signature = inspect.signature(value)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return [path + str(signature.replace(parameters=parameters, return_annotation=signature.empty))]


def test_public_names_and_signatures():
    pinned = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert describe("almjax", almjax) == pinned


def test_nothing_else_looks_public():
    for module in (almjax, almjax.schedules, almjax.admm, almjax.convex):
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


def test_importing_changes_no_setting_and_needs_no_extra():
    check = (
        "import jax, sys; before = dict(jax.config.values); import almjax; "
        "assert all(jax.config.values[k] == v for k, v in before.items()); "
        "assert not {'matplotlib', 'tqdm', 'cvxpy', 'equinox'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True)
