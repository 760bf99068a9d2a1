"""Just enough of a WebSocket client to hold thousands of them."""

import asyncio
import json

from fleet import ADMIN_TOKEN


async def connect(fleet, path):
    host, port = fleet.address.split(":")
    reader, writer = await asyncio.open_connection(host, port)
    headers = f"Host: {host}\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"
    handshake = f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n"
    writer.write(f"GET {path} HTTP/1.1\r\n{headers}{handshake}\r\n".encode())
    if b" 101 " not in (head := await reader.readuntil(b"\r\n\r\n")):
        writer.close()
        raise ConnectionError(head)
    return reader, writer


def send(writer, message):
    """One short text frame, with a mask that changes nothing."""
    text = json.dumps(message).encode()
    writer.write(bytes([0x81, 0x80 | len(text)]) + bytes(4) + text)


async def receive(reader):
    length = (await reader.readexactly(2))[1]
    if length >= 126:
        length = int.from_bytes(await reader.readexactly(2 if length == 126 else 8))
    return await reader.readexactly(length)
