"""Start `generate` again and again, and kill it at a different moment each time.

Forking from one warm process saves the imports, so the moments fall within the work itself.
"""

import os
import signal
import sys
import time

import popsim

N_MOMENTS = 8


def kill_generate(spec, folder, delay_s=None):
    """Without a delay, the child dies when its second run is written but not yet renamed."""
    if not (pid := os.fork()):
        try:
            if delay_s is None:
                sys.addaudithook(die_before_rename)
            popsim.generate(spec, folder)
            time.sleep(60)
        finally:
            os._exit(1)
    if delay_s is not None:
        time.sleep(delay_s)
        os.kill(pid, signal.SIGKILL)
    assert os.waitpid(pid, 0)[1] == signal.SIGKILL


def die_before_rename(event, arguments):
    if event == "os.rename" and "run-0001" in str(arguments[0]):
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    popsim.generate(sys.argv[1], "unbroken")
    started = time.monotonic()
    popsim.generate(sys.argv[1], "timed")
    seconds = time.monotonic() - started
    kill_generate(sys.argv[1], "killed-renaming")
    for moment in range(N_MOMENTS):
        kill_generate(sys.argv[1], f"killed-{moment}", seconds * moment / (N_MOMENTS - 1))
