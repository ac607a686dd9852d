"""A kernel runs whatever has befallen its cache, and Ctrl-C is heard while it loads."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from popsim._core.kernel_cache import COMPILING
from tests.reliability.commands import start_python

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits and signals")

KERNELS = """
from popsim._core.jit import cached_kernel

@cached_kernel()
def double(x):
    return 2 * x

@cached_kernel()
def triple(x):
    return double(x) + x
"""
REPORT = "from kernels import *; print(triple(14), double(2.5), bool(triple.stats.cache_hits))"
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)); "


@pytest.fixture(scope="module")
def run():
    """Runs a script in a process of its own, in the test's folder."""
    forker, environment = Path(__file__).with_name("forker.py"), os.environ | {"NUMBA_CACHE_DIR": "cache"}
    with start_python("-B", forker, env=environment, stdin=subprocess.PIPE, stderr=None) as process:

        def run(script):
            print(json.dumps([str(Path.cwd()), script]), file=process.stdin, flush=True)
            status, said, errors = json.loads(process.stdout.readline())
            assert status == 0, errors
            return said.strip(), errors.splitlines()

        yield run


@pytest.fixture(autouse=True)
def kernels(in_a_folder_with_a_spec_and_a_table):
    Path("kernels.py").write_text(KERNELS)


def zeroed_code(contents):
    """Still a valid pickle, as after a crash that lost a block of the file."""
    start = contents.index(b"\x7fELF" if b"\x7fELF" in contents else b"__text") + 64
    return contents[:start] + bytes(512) + contents[start + 512 :]


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [("*.nbi", lambda _: b""), ("*.nbc", lambda contents: contents[:100]), ("*.nbc", zeroed_code)],
)
def test_a_damaged_cache_is_mentioned_once_and_mended(run, pattern, damage):
    said, (notice,) = run(REPORT)
    assert said == "42 5.0 False" and notice.startswith("popsim is compiling")
    for path in Path("cache").rglob(pattern):
        path.write_bytes(damage(path.read_bytes()))
    said, (notice,) = run(REPORT)
    assert said == "42 5.0 False" and "cannot be read" in notice
    assert run(REPORT) == ("42 5.0 True", [])


def test_a_full_disk_is_mentioned_once_and_never_brings_back_older_code(run):
    Path("kernels.py").write_text(KERNELS.replace("2 * x", "x * x * x"))
    run(REPORT)
    Path("kernels.py").write_text(KERNELS)
    said, (_, notice) = run(FULL_DISK + REPORT)
    assert said == "42 5.0 False" and "cannot be written (File too large)" in notice
    assert run(REPORT)[0] == "42 5.0 False"


def test_ctrl_c_is_heard_even_if_the_compiler_would_swallow_it(run):
    script = f"""
import signal, threading
from numba.core import event
from kernels import triple

heard = threading.Event()

class Deaf(event.Listener):
    def on_start(self, _):
        try:
            if not heard.is_set():
                signal.pthread_kill(threading.main_thread().ident, {int(signal.SIGINT)})
                heard.wait(10)
        except KeyboardInterrupt:
            pass
    def on_end(self, _):
        pass

signal.signal(signal.SIGINT, signal.default_int_handler)
event.register("numba:compile", Deaf())
try:
    triple(1)
except KeyboardInterrupt:
    heard.set()
print(heard.is_set(), triple(14))
"""
    assert run(script) == ("True 42", [COMPILING])
