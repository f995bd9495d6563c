"""Scripts in forked processes. A new interpreter would take seconds to import what we have."""

import multiprocessing
import os
import runpy
import signal
import socket
import sys
import tempfile
from contextlib import ExitStack, suppress


def _run(script, words, variables, output):
    os.environ.update(variables)
    if output is not None:
        os.setpgid(0, 0)
        for number in 1, 2:
            os.dup2(output.fileno(), number)
        sys.stdout = sys.stderr = os.fdopen(1, "w", buffering=1)
    sys.argv = [str(word) for word in (script, *words)]
    runpy.run_path(str(script), run_name="__main__")


class Forked(ExitStack):
    """A script in a process group of its own. It is killed when the `with` block ends."""

    def __init__(self, script, *words, beside_parent=False, **variables):
        """`beside_parent` keeps the parent's process group and output."""
        super().__init__()
        self._output = self.enter_context(tempfile.TemporaryFile("a+"))  # noqa: SIM115
        arguments = (
            script,
            words,
            {"OMP_NUM_THREADS": "1"} | variables,
            None if beside_parent else self._output,
        )
        self._process = multiprocessing.get_context("fork").Process(target=_run, args=arguments)
        self._process.start()
        self.callback(self._kill)
        self.pid = self._process.pid

    def _kill(self):
        self._process.kill()
        with suppress(ProcessLookupError):
            os.killpg(self.pid, signal.SIGKILL)

    def poll(self):
        return self._process.exitcode

    def finish(self):
        """Wait, and give the exit status and the output."""
        self._process.join(200)
        self._output.seek(0)
        return self.poll(), self._output.read()


def run_ranks(count, script, *words):
    """Run a script with the variables that `torchrun` sets, and give each rank's output."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    shared |= {"WORLD_SIZE": str(count), "LOCAL_WORLD_SIZE": str(count), "GLOO_SOCKET_IFNAME": "lo"}
    with ExitStack() as stack:
        ranks = [
            stack.enter_context(Forked(script, *words, RANK=rank, LOCAL_RANK=rank, **shared))
            for rank in map(str, range(count))
        ]
        statuses, outputs = zip(*(rank.finish() for rank in ranks), strict=True)
    assert statuses == (0,) * count, "\n".join(outputs)
    return outputs
