"""Run one program in several `jax.distributed` processes that meet on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
from contextlib import ExitStack

_PREAMBLE = """\
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(
    "{address}", {count}, {index}, coordinator_bind_address="{address}",
    cluster_detection_method="deactivate",
)
"""


def _free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def run_processes(source: str, count: int = 2, timeout: float = 180) -> list[str]:
    """Run `source` in `count` processes of one CPU device each, and return what each printed.

    `jax` is already imported, in float64 and connected. If a process fails or time runs out, the
    rest are ended and the assertion shows every process's errors.
    """
    address = _free_address()
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    with ExitStack() as stack:
        # Files, not pipes: a full pipe would block one process while the others wait for it.
        new_file = lambda: stack.enter_context(tempfile.TemporaryFile("w+"))
        outputs, errors = [new_file() for _ in range(count)], [new_file() for _ in range(count)]
        processes = []
        for index in range(count):
            program = _PREAMBLE.format(address=address, count=count, index=index)
            command = [sys.executable, "-c", program + textwrap.dedent(source)]
            process = subprocess.Popen(
                command, stdout=outputs[index], stderr=errors[index], env=environment
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            processes.append(process)

        deadline = time.monotonic() + timeout
        while True:
            codes = [process.poll() for process in processes]
            if None not in codes or any(codes) or time.monotonic() > deadline:
                break
            time.sleep(0.05)

        for file in outputs + errors:
            file.seek(0)
        assert codes == [0] * count, f"Exit codes {codes}:\n" + "\n".join(f.read() for f in errors)
        return [file.read() for file in outputs]
