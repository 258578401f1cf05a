"""Syncing beside the log's thread. A card may take seconds, and a kill must not lose all that time."""

import queue
import threading

from onboard.log.writer import LogWriter


class Syncer:
    """One sync at a time. Not a thread pool, which would keep the process from ending while a disk hangs."""

    def __init__(self) -> None:
        self._files: queue.SimpleQueue[LogWriter | None] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[OSError | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="syncer", daemon=True)
        self.busy = False  # from `begin` until `end` has given the outcome

    def begin(self, file: LogWriter) -> None:
        if self._thread.ident is None:
            self._thread.start()
        self.busy = True
        self._files.put(file)

    def end(self, wait: bool) -> bool:
        """Whether a sync has just ended well. Raises what it raised."""
        if not self.busy or (self._outcomes.empty() and not wait):
            return False
        self.busy = False
        if error := self._outcomes.get():
            raise error
        return True

    def close(self) -> None:
        self._files.put(None)

    def _work(self) -> None:
        while file := self._files.get():
            try:
                file.sync()
            except OSError as error:
                self._outcomes.put(error)
            else:
                self._outcomes.put(None)
