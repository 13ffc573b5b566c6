"""The command as a process: no terminal, pipe or signal costs a result or gives a traceback."""

import errno
import io
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from typing import NoReturn, TextIO


class SafeStream:
    """A standard stream that neither a narrow encoding nor a closed pipe can make fail."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        encoding = self._stream.encoding or "utf-8"
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except OSError as error:
            # Send the rest nowhere, or exit would try again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows's
                raise


def _exit(number: int, _: object) -> NoReturn:
    """Leave by an exception, which removes scratch files. A second signal must not stop that."""
    when_stopped(signal.SIG_IGN)
    sys.exit(128 + number)


def when_stopped(handler: Callable[..., object] | signal.Handlers) -> None:
    for number in (signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, handler)


def exit_when_stopped() -> None:
    """Exit on a signal: tidily if possible, and otherwise by force.

    Python handles a signal only between calls, and one compiled program may run for hours.
    """
    when_stopped(_exit)
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())

    def wait() -> None:
        number = receiver.recv(1)[0]
        time.sleep(5)  # for the handler's tidy exit, if it does get to run
        os._exit(128 + number)

    threading.Thread(target=wait, daemon=True).start()
