"""Ctrl-C ends a command within seconds, whatever its threads are doing.

The first one raises `KeyboardInterrupt`, so that the command can tidy up. A compiler or a native call may keep that
from arriving, so a thread ends the process if it lasts. A run's folder is safe against that, as against any kill.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from typing import Any, NoReturn

from msms_jax.cli import endings

_GRACE_SECONDS = 5.0
_SHOW_CURSOR = "\x1b[?25h"  # which a progress bar hides
_ending = threading.Lock()
_heard = threading.Event()


def was_interrupted() -> bool:
    return _heard.is_set()


def end_now() -> NoReturn:
    """Leave out Python's own shutdown, which waits for native calls, and aborts if one returns in the middle of it."""
    with _ending:
        try:
            if psutil := sys.modules.get("psutil"):  # else no compiler has been started
                for child in psutil.Process().children(recursive=True):
                    with contextlib.suppress(psutil.Error):
                        child.kill()
            message = f"Stopped. {endings.what_is_kept()}".strip() + "\n"
            os.write(2, (_SHOW_CURSOR * os.isatty(2) + message).encode())
        finally:
            os._exit(130)


def _raise_once(*_: Any) -> None:
    if not _heard.is_set():
        _heard.set()
        raise KeyboardInterrupt


def _end_after_grace(signals: socket.socket, _open_end: socket.socket) -> None:
    while signals.recv(1)[0] != signal.SIGINT:
        pass
    time.sleep(_GRACE_SECONDS)
    end_now()


def watch() -> None:
    """Does nothing where Ctrl-C is already ignored or handled, or outside the main thread."""
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_default and threading.current_thread() is threading.main_thread():
        # Python writes each signal here as it comes, even while the main thread is inside a library.
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        signal.set_wakeup_fd(writer.fileno())
        signal.signal(signal.SIGINT, _raise_once)
        threading.Thread(target=_end_after_grace, args=(reader, writer), daemon=True).start()
