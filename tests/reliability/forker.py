"""Run scripts, each in a fork of one process whose compiler is warm but which has loaded no kernel.

A line of input holds a folder and a script. The answer is its exit status, its output and its errors.
"""

import json
import os
import signal
import sys
import tempfile
import traceback

import numba

import popsim._core.jit  # noqa: F401


def in_a_fork(folder, script):
    with tempfile.TemporaryFile("w+") as said, tempfile.TemporaryFile("w+") as errors:
        if not (pid := os.fork()):
            status = 1
            try:
                signal.alarm(120)
                os.dup2(said.fileno(), 1)
                os.dup2(errors.fileno(), 2)
                os.chdir(folder)
                sys.path.insert(0, folder)
                exec(script, {})
                status = 0
            except BaseException:
                traceback.print_exc()
            finally:
                sys.stdout.flush()
                os._exit(status)
        status = os.waitpid(pid, 0)[1]
        said.seek(0)
        errors.seek(0)
        return status, said.read(), errors.read()


if __name__ == "__main__":
    numba.njit(lambda x: x + 1)(1)
    for line in sys.stdin:
        print(json.dumps(in_a_fork(*json.loads(line))), flush=True)
