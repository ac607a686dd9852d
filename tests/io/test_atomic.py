import os

import pytest

from popsim.errors import InputError
from popsim.io.atomic import atomic_path

posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and modes")


def write(path):
    with atomic_path(path) as partial:
        partial.write_text("new")


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "data.csv").write_text("old")
    return tmp_path / "data.csv"


def test_a_write_protected_file_is_not_replaced(earlier):
    earlier.chmod(0o444)
    with pytest.raises(InputError, match="write-protected"):
        write(earlier)
    assert earlier.read_text() == "old"


@posix
def test_a_link_is_written_through_and_a_private_file_stays_private(earlier, tmp_path):
    earlier.chmod(0o600)
    (link := tmp_path / "link.csv").symlink_to(earlier.name)
    write(link)
    assert link.is_symlink() and earlier.read_text() == "new" and earlier.stat().st_mode & 0o777 == 0o600


@posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    with pytest.raises(InputError, match="a pipe"):
        write(pipe)
    assert pipe.is_fifo()
