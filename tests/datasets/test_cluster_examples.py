"""The manual's Dask commands listen only where they are told to, and its batch script needs a key."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import popsim

PAGE = (Path(__file__).parents[2] / "docs" / "datasets.md").read_text(encoding="utf-8")
# In place of popsim: once a run is written, list where the cluster listens, and knock without the key.
WATCHER = """
import json, os, socket, ssl, sys, psutil
from popsim.cli import main
assert main(sys.argv[1:]) == 0
cluster = psutil.Process().parent().children(recursive=True)
print(sorted({c.laddr.ip for p in cluster for c in p.net_connections() if c.status == "LISTEN"}))
host, port = json.load(open(sys.argv[-1]))["address"].removeprefix("tls://").split(":")
assert host == "127.0.0.1"
stranger = ssl.create_default_context(cafile=os.environ["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"])
stranger.check_hostname = False
try:
    print(stranger.wrap_socket(socket.create_connection((host, int(port)), 20)).recv(1) or "turned away")
except (ssl.SSLError, ConnectionError):
    print("turned away")
"""


def test_every_local_command_is_bound_to_this_machine():
    commands = re.findall(r"^    dask .*", PAGE.replace("\\\n", ""), re.MULTILINE)
    assert len(commands) == 2
    assert all("--host 127.0.0.1" in each and "--dashboard-address 127.0.0.1:" in each for each in commands)


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("openssl"), reason="needs Linux and OpenSSL")
@pytest.mark.slow
def test_the_batch_script_runs_over_tls_on_one_interface(spec):
    pytest.importorskip("distributed")
    (script,) = re.findall(r"```bash\n(.*?)```", PAGE, re.DOTALL)
    assert "network=ib0" in script
    Path("spec.toml").write_text(json.dumps(spec | {"sweep": {"seed": [1]}}))
    Path("watcher.py").write_text(WATCHER)
    stand_ins = 'srun() { exec "$@"; }; popsim() { python watcher.py "$@"; }\n'
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    process = subprocess.run(
        ["bash", "-c", stand_ins + script.replace("network=ib0", "network=lo")],
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert process.stdout.splitlines()[-2:] == ["['127.0.0.1']", "turned away"], process.stderr
    assert popsim.open_runs("runs").sizes["run"] == 1 and not list(Path().glob("dask-??????"))
