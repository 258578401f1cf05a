"""Signed requests that cannot be replayed, with no I/O and no shared clock.

Every answer carries a challenge: the robot's monotonic time, sealed with a key that dies with the process.
A request signs a recent challenge and a nonce, and the robot accepts each signature once.
"""

import hashlib
import hmac
import re
import secrets
from collections import OrderedDict

CHALLENGE_HEADER = "Ringform-Challenge"
SIGNATURE_HEADER = "Ringform-Signature"
CHALLENGE = re.compile(r"[0-9]{1,20}\.[0-9a-f]{32}")

# Long enough for bad Wi-Fi; short enough that a delayed start surprises nobody.
CHALLENGE_LIFE_S = 5.0
# Far more than the rate limit lets through in a challenge's life.
MAX_REMEMBERED = 10_000

_AUTHORIZATION = re.compile(rf"Ringform ({CHALLENGE.pattern}):([0-9A-Za-z]{{8,64}}):([0-9a-f]{{64}})")


class Unauthorized(Exception):
    pass


def _mac(key: bytes, *lines: object) -> str:
    text = "\n".join(map(str, lines))
    return hmac.new(key, text.encode(errors="backslashreplace"), "sha256").hexdigest()


def authorization(secret: bytes, robot: int, method: str, target: str, challenge: str) -> str:
    """The Authorization header for one request. `target` is the path with its query."""
    nonce = secrets.token_hex(12)
    return f"Ringform {challenge}:{nonce}:{_mac(secret, 'request', robot, method, target, challenge, nonce)}"


def answer_signature(secret: bytes, request_authorization: str, status: int, body: bytes) -> str:
    """Binds an answer to its request, so that nobody else can say "stopped"."""
    return _mac(secret, "answer", request_authorization, status, hashlib.sha256(body).hexdigest())


class Verifier:
    def __init__(self, secret: bytes, robot: int) -> None:
        self._secret, self._robot = secret, robot
        self._seal = secrets.token_bytes(32)
        self._used: OrderedDict[str, float] = OrderedDict()  # signature -> when its challenge was made
        self._oldest_s = -1.0  # challenges up to this time are dead

    def challenge(self, now_s: float) -> str:
        return self._sealed(int(now_s * 1e6))

    def accept(self, method: str, target: str, header: str, now_s: float) -> float:
        """The time at which the request's challenge was made. Raises Unauthorized."""
        match = _AUTHORIZATION.fullmatch(header)
        if not match:
            raise Unauthorized("the request is not signed")
        challenge, nonce, signature = match.groups()
        expected = _mac(self._secret, "request", self._robot, method, target, challenge, nonce)
        if not hmac.compare_digest(signature, expected):
            raise Unauthorized("the signature is wrong")
        made_us = int(challenge.partition(".")[0])
        made_s = made_us / 1e6
        self._forget(now_s)
        if not hmac.compare_digest(challenge, self._sealed(made_us)) or made_s <= self._oldest_s:
            raise Unauthorized("the challenge is stale")
        if signature in self._used:
            raise Unauthorized("the request is a replay")
        self._used[signature] = made_s
        return made_s

    def _sealed(self, made_us: int) -> str:
        return f"{made_us}.{_mac(self._seal, made_us)[:32]}"

    def _forget(self, now_s: float) -> None:
        """A signature is forgotten only once its challenge is dead."""
        self._oldest_s = max(self._oldest_s, now_s - CHALLENGE_LIFE_S)
        while self._used and (
            len(self._used) >= MAX_REMEMBERED or next(iter(self._used.values())) <= self._oldest_s
        ):
            self._oldest_s = max(self._oldest_s, self._used.popitem(last=False)[1])
