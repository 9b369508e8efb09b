#!/usr/bin/env python3
"""Print the serial number of the example card: client.py HOST PORT"""

import socket
import struct
import sys
import time

ACK, NAK = 0x06, 0x15
SESSION_ENDED, OUTCOME_UNKNOWN = 0x21, 0x22
READ_SERIAL = bytes.fromhex("8010000008")


class Refused(Exception):
    """A NAK. Only after OUTCOME_UNKNOWN may the card have run the command."""

    def __init__(self, code: int) -> None:
        super().__init__(f"NAK {code:02X}")
        self.code = code


class Gateway:
    """One connection. A slow card may need a longer time-out than 5 s."""

    def __init__(self, host: str, port: int, timeout: float = 5) -> None:
        self.socket = socket.create_connection((host, port), timeout)
        self.timeout = timeout

    def reset(self) -> bytes:
        """Start a session, and return the card's ATR."""
        return self._ask("CT_ATR", extra=0)

    def transmit(self, apdu: bytes) -> bytes:
        """Return the card's data, and then its two status bytes."""
        return self._ask(f"CT_DATA {2 * len(apdu)} {apdu.hex()}", extra=2)

    def close(self) -> None:
        """End the session. CT_CLOSE has no reply."""
        if self.socket.fileno() >= 0:
            with self.socket:
                self._send("CT_CLOSE")

    def _ask(self, command: str, extra: int) -> bytes:
        deadline = time.monotonic() + self.timeout
        try:
            self._send(command)
            kind, value = self._read(2, deadline)
            if kind == ACK:
                return self._read(value + extra, deadline)
            if kind != NAK:
                raise ConnectionError("the reply is not an S-CARD frame")
        except (OSError, KeyboardInterrupt):
            self._abort()
            raise
        raise Refused(value)

    def _send(self, command: str) -> None:
        self.socket.settimeout(self.timeout)
        self.socket.sendall(f"! U1 S-CARD {command}\r\n".encode())

    def _read(self, size: int, deadline: float) -> bytes:
        data = b""
        while len(data) < size:
            self.socket.settimeout(max(deadline - time.monotonic(), 0.001))
            part = self.socket.recv(size - len(data))
            if not part:
                raise ConnectionError("the gateway hung up")
            data += part
        return data

    def _abort(self) -> None:
        """Reset the connection, which withdraws a command that has not begun.

        One that has begun runs on, so its outcome is unknown. On a connection
        that stayed open, its late reply would pass for the next command's.
        """
        linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
        with self.socket:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)


def read_serial(gateway: Gateway, tries: int = 3) -> bytes:
    """Start again from CT_ATR after NAK 21 or 22.

    After 21 the command has not run, but the card may be another. After 22 it
    may have run. To repeat a read does no harm. After a debit or a PIN, ask
    the card for its balance or its tries instead.
    """
    try:
        gateway.reset()
        response = gateway.transmit(READ_SERIAL)
    except Refused as nak:
        if nak.code in (SESSION_ENDED, OUTCOME_UNKNOWN) and tries > 1:
            return read_serial(gateway, tries - 1)
        raise
    if response[-2:] != b"\x90\x00":
        raise ValueError(f"the card answered {response[-2:].hex().upper()}")
    return response[:-2]


def main() -> None:
    if len(sys.argv) != 3 or not sys.argv[2].isdecimal():
        sys.exit("usage: client.py HOST PORT")
    try:
        gateway = Gateway(sys.argv[1], int(sys.argv[2]))
        try:
            print(read_serial(gateway).hex().upper())
        finally:
            gateway.close()
    except (OSError, OverflowError, Refused, ValueError) as error:
        sys.exit(f"client.py: {error}")


if __name__ == "__main__":
    main()
