"""Puts a board on a TCP port, which pyserial opens as socket://HOST:PORT."""

import select
import socket
import threading
import time
from contextlib import suppress

from firmware_bridge.emulators.board import Board
from firmware_bridge.emulators.terminal import STEP_S
from sim.hil.listen import dialled, listen


class NetworkPort:
    """Like a `Terminal`. A new connection replaces the old, whose robot may have vanished without a word."""

    def __init__(self, board: Board, address: str, port: int) -> None:
        self._board = board
        self._listener = listen(address, port)
        self._listener.setblocking(False)
        self._peer: socket.socket | None = None
        self.path = f"socket://{dialled(self._listener)}"
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="board", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._hang_up()
        self._listener.close()

    def _serve(self) -> None:
        while not self._closing.is_set():
            ready = select.select([self._listener, *filter(None, [self._peer])], [], [], STEP_S)[0]
            data = self._receive(self._peer) if self._peer and self._peer in ready else b""
            said = self._board.exchange(data, time.monotonic())
            if said and self._peer:
                with suppress(OSError):  # nobody is reading, and a wire keeps nothing
                    self._peer.send(said)
            if self._listener in ready:
                self._accept()

    def _accept(self) -> None:
        with suppress(BlockingIOError, ConnectionError):  # it gave up first
            peer = self._listener.accept()[0]
            self._hang_up()
            self._peer = peer
            peer.setblocking(False)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _receive(self, peer: socket.socket) -> bytes:
        try:
            data = peer.recv(4096)
        except OSError:
            data = b""
        if not data:
            self._hang_up()
        return data

    def _hang_up(self) -> None:
        if self._peer:
            self._peer.close()
            self._peer = None
