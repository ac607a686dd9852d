"""Make Ctrl-C end the command promptly, whatever it is doing.

Python raises KeyboardInterrupt only between its own instructions, loses it inside the compiler's callbacks,
and waits for busy threads before it exits. So a watchdog ends a process that has not ended by itself.
"""

import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress

from popsim.io.atomic import remove_unfinished

INTERRUPTED = 130
_GRACE_S = 0.75
_SHOW_CURSOR = "\x1b[?25h"  # the progress bar hides it


class Watchdog:
    """`pressed` says that Ctrl-C came, even if a library turned it into another error."""

    def __init__(self) -> None:
        self.pressed = False
        self._announced = threading.Lock()

    def start(self) -> None:
        # Windows takes only a socket here. The byte arrives even while the main thread is in compiled code.
        self._receiver, self._sender = socket.socketpair()
        self._sender.setblocking(False)
        signal.set_wakeup_fd(self._sender.fileno(), warn_on_full_buffer=False)
        threading.Thread(target=self._watch, name="popsim-watchdog", daemon=True).start()

    def announce(self) -> None:
        if self._announced.acquire(blocking=False):
            print("interrupted", file=sys.stderr, flush=True)

    def _watch(self) -> None:
        while signal.SIGINT not in self._receiver.recv(64):
            pass
        self.pressed = True
        time.sleep(_GRACE_S)
        with suppress(OSError, ValueError, AttributeError):  # standard error may be closed
            self.announce()
            if os.isatty(2):
                os.write(2, _SHOW_CURSOR.encode())
        remove_unfinished()
        os._exit(INTERRUPTED)
