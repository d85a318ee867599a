"""File systems of a test's own, under its spool."""

import errno
import os
import shutil
import subprocess

import pytest

from tests.support import needs


class Mount:
    def __init__(self, point):
        self.point = point
        self.image = point.with_name("disk.img")
        point.mkdir()

    def memory(self, size):
        self._mount("-t", "tmpfs", "-o", f"size={size}", "tmpfs")

    def ext4(self, size):
        with self.image.open("wb") as image:
            image.truncate(size)
        whole = f"root_owner={os.getuid()}:{os.getgid()},lazy_itable_init=0,lazy_journal_init=0"
        make = needs.program("mkfs.ext4", "e2fsprogs")
        subprocess.run([make, "-q", "-E", whole, self.image], check=True)
        self._mount_image()

    def cut_power(self):
        """Go on with only what had reached the disk, and none of what the kernel still held."""
        copy = shutil.copyfile(self.image, self.image.with_suffix(".cut"))
        self.close()
        copy.replace(self.image)
        self._mount_image()

    def fill(self):
        with (self.point / "filler").open("ab", buffering=0) as filler:
            try:
                while True:
                    filler.write(bytes(1 << 20))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise

    def make_room(self):
        (self.point / "filler").unlink()

    def close(self):
        if self.point.is_mount():
            _as_root("umount", "--lazy", self.point).check_returncode()

    def _mount_image(self):
        # A timed journal commit would save what we forgot to sync, and could tear the copy.
        self._mount("-o", "loop,commit=600", self.image)

    def _mount(self, *source):
        if (result := _as_root("mount", *source, self.point)).returncode:
            pytest.skip(f"needs the right to mount a file system: {result.stderr}")


def _as_root(*command):
    sudo = ["sudo", "-n"] if os.getuid() and shutil.which("sudo") else []
    return subprocess.run([*sudo, *command], capture_output=True, text=True)
