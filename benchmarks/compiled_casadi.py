"""A CasADi solver generated as C and built by gcc, which is far faster than its interpreter."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import casadi
import numpy as np


def compiled(solver: casadi.Function, call: dict, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from `count` rows of parameters to the solver's answers.

    The loop over the rows is in C too, so Python's overhead is paid once for all of them.
    """
    parameters = casadi.MX.sym("p", solver.numel_in("p"))
    member = casadi.Function("member", [parameters], [solver(p=parameters, **call)["x"]])
    batch, package = member.map(count), Path(casadi.__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        generator = casadi.CodeGenerator("batch.c")
        generator.add(batch)
        command = ["gcc", "-O3", "-march=native", "-fPIC", "-shared", "-w", "-o", "batch.so"]
        command += [generator.generate(f"{folder}/"), f"-I{package}/include"]
        command += [f"-I{package}/include/daqp", f"-L{package}", f"-Wl,-rpath,{package}"]
        subprocess.run([*command, "-ldaqp", "-lfatrop", "-lblasfeo", "-lm"], cwd=folder, check=True)
        library = ctypes.CDLL(f"{folder}/batch.so")

    # The generated function takes arrays of pointers to its inputs and outputs, and two workspaces.
    sizes = [ctypes.c_longlong() for _ in range(4)]
    library[f"{batch.name()}_work"](*map(ctypes.byref, sizes))
    inputs, outputs, integers, reals = (np.zeros(size.value + 1, np.int64) for size in sizes)

    def solve(rows: np.ndarray) -> np.ndarray:
        rows, answers = np.ascontiguousarray(rows, float), np.empty((count, member.numel_out(0)))
        inputs[0], outputs[0] = rows.ctypes.data, answers.ctypes.data
        pointers = (ctypes.c_void_p(v.ctypes.data) for v in (inputs, outputs, integers, reals))
        library[batch.name()](*pointers, 0)
        return answers

    return solve
