"""Encodes and decodes the packets of version 3 of the SFTP protocol."""

from enum import IntEnum

from paramiko import Message, SFTPAttributes

from cloudrestic_backends.network.pipes import Pipes

OPEN_READ, OPEN_WRITE, OPEN_CREATE, OPEN_EXCLUSIVE = 0x1, 0x2, 0x8, 0x20

_VERSION = 3
_HAS_SIZE, _HAS_OWNER, _HAS_MODE, _HAS_TIMES, _HAS_EXTENSIONS = 0x1, 0x2, 0x4, 0x8, 0x8000_0000
_MAX_EXTENSIONS = 1000
_MAX_PACKET = 16 << 20
"""No server sends this much at once. Any text, such as a shell's greeting, reads as more."""


class Packet(IntEnum):
    """The types of packet that the client sends or must recognise."""

    INIT = 1
    VERSION = 2
    OPEN = 3
    CLOSE = 4
    READ = 5
    WRITE = 6
    LSTAT = 7
    FSTAT = 8
    SETSTAT = 9
    FSETSTAT = 10
    OPENDIR = 11
    READDIR = 12
    REMOVE = 13
    MKDIR = 14
    STAT = 17
    RENAME = 18
    STATUS = 101
    EXTENDED = 200


class Status(IntEnum):
    """The status codes that mean more than a general failure."""

    OK = 0
    EOF = 1
    NO_SUCH_FILE = 2
    PERMISSION_DENIED = 3
    UNSUPPORTED = 8


class Offset(int):
    """A position in a file, which is sent as 64 bits. Other integers are sent as 32."""


Field = int | str | bytes

NO_ATTRIBUTES = (0,)
"""The fields that set none of a file's attributes."""


def with_mode(mode: int) -> tuple[int, int]:
    """Return the fields that set a file's permissions, and no other attribute."""
    return _HAS_MODE, mode


def shake_hands(pipes: Pipes) -> set[str]:
    """Start a session, and return the names of the extensions that the server advertises.

    Raises `ConnectionError` if the other end is not an SFTP server.
    """
    send(pipes, Packet.INIT, _VERSION)
    kind, _, message = receive(pipes)
    if kind != Packet.VERSION:
        raise _not_sftp("it did not send its version")
    names: set[str] = set()
    while len(names) < _MAX_EXTENSIONS and (name := message.get_string()):
        names.add(name.decode(errors="replace"))
        message.get_string()  # The extension's version.
    return names


def send(pipes: Pipes, kind: Packet, number: int, *fields: Field) -> None:
    """Send a request, whose `number` the server repeats in its response."""
    message = Message().add_byte(bytes([kind])).add_int(number)
    for field in fields:
        if isinstance(field, Offset):
            message.add_int64(field)
        elif isinstance(field, int):
            message.add_int(field)
        else:
            message.add_string(field)
    packet = message.asbytes()
    pipes.send(len(packet).to_bytes(4) + packet)


def receive(pipes: Pipes) -> tuple[int, int, Message]:
    """Return the next packet's type, the number of its request, and its other fields."""
    size = int.from_bytes(_read_exactly(pipes, 4))
    if not 5 <= size < _MAX_PACKET:
        raise _not_sftp("it sent something that is not a packet")
    message = Message(_read_exactly(pipes, size))
    return message.get_byte()[0], message.get_int(), message


def read_attributes(message: Message) -> SFTPAttributes:
    """Read a file's attributes from the current position in a response."""
    attributes, flags = SFTPAttributes(), message.get_int()
    if flags & _HAS_SIZE:
        attributes.st_size = message.get_int64()
    if flags & _HAS_OWNER:
        attributes.st_uid, attributes.st_gid = message.get_int(), message.get_int()
    if flags & _HAS_MODE:
        attributes.st_mode = message.get_int()
    if flags & _HAS_TIMES:
        attributes.st_atime, attributes.st_mtime = message.get_int(), message.get_int()
    if flags & _HAS_EXTENSIONS:
        # Past its end a message reads as zeros, so a false count needs a bound.
        for _ in range(2 * min(message.get_int(), len(message.asbytes()))):
            message.get_string()
    return attributes


def _read_exactly(pipes: Pipes, size: int) -> bytes:
    data = pipes.recv(size)
    while len(data) < size:
        data += pipes.recv(size - len(data))
    return data


def _not_sftp(cause: str) -> ConnectionError:
    return ConnectionError(f"the other end does not speak SFTP: {cause}")
