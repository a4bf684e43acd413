"""Sending the local spool to ClickHouse in the background."""

import logging
import threading
from collections.abc import Callable
from typing import Final

from archiver.errors import StoreError

_RETRY_SECONDS: Final = 1.0
_TIMEOUT: Final = 10.0

log = logging.getLogger("archiver")


class SpoolSender:
    """A thread that sends spooled data to ClickHouse, and retries each second while that fails."""

    def __init__(self, what: str, send: Callable[[], bool]) -> None:
        """`send` sends one batch, and returns False if there was none. `what` names the data in messages."""
        self.fault = ""  # why the last delivery failed
        self._what, self._send = what, send
        self._changed = threading.Condition()
        self._asked, self._done, self._failures = 1, 0, 0
        self._retry_now = self._stopping = False
        self._thread = threading.Thread(target=self._run, name=f"sender of {what}", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        """Something more has been spooled."""
        with self._changed:
            self._asked += 1
            self._changed.notify_all()

    def flush(self) -> None:
        """Wait until all that is spooled by now has arrived, or raise StoreError."""
        with self._changed:
            asked, failures = self._asked, self._failures
            if self._done < asked:
                self._retry_now = True
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._done >= asked or self._failures > failures, _TIMEOUT)
            if self._done < asked:
                raise StoreError(self.fault or f"{self._what} are still on their way from the spool")

    def stop(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify_all()
        self._thread.join(_TIMEOUT)  # a server that hangs must not keep the process from ending

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._stopping or self._done < self._asked)
                if self.fault:
                    self._changed.wait_for(lambda: self._stopping or self._retry_now, _RETRY_SECONDS)
                if self._stopping:
                    return
                asked, self._retry_now = self._asked, False
            arrived = self._deliver()
            with self._changed:
                self._done = asked if arrived else self._done
                self._failures += not arrived
                self._changed.notify_all()

    def _deliver(self) -> bool:
        try:
            while self._send():
                if self.fault:
                    log.warning("%s reach ClickHouse again", self._what)
                    self.fault = ""
                if self._stopping:
                    return False
        except Exception as error:
            if not self.fault:
                unexpected = not isinstance(error, StoreError)
                log.error("%s; %s wait in the spool", error, self._what, exc_info=unexpected)
            self.fault = str(error) or repr(error)
            return False
        self.fault = ""
        return True
