"""The floor: check each line, store it with a synced commit, and acknowledge it. No uplink."""

import asyncio
import binascii
import os
import sqlite3
import sys

import uvloop


async def main(port):
    db = sqlite3.connect("bare.db")
    db.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE lines (text)")
    line, pending = os.open(port, os.O_RDWR | os.O_NOCTTY), b""

    def read():
        nonlocal pending
        *lines, pending = (pending + os.read(line, 65_536)).split(b"\r\n")
        parts = (each.split(b"|", 2) for each in lines if each.startswith(b"%ST"))
        good = [(text,) for _, crc, text in parts if binascii.crc_hqx(text, 0xFFFF) == int(crc, 16)]
        with db:
            db.executemany("INSERT INTO lines VALUES (?)", good)
        os.write(line, b"ACK\r\n" * len(good))

    asyncio.get_running_loop().add_reader(line, read)
    await asyncio.Event().wait()


uvloop.run(main(sys.argv[1]))
