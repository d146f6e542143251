"""Runs under MicroPython: littlefs, as on an ESP32, on a flash that shows what each power cut would leave."""

import os

BLOCK_BYTES, BLOCKS = 512, 48


class Chip:
    def __init__(self, image=None):
        self.image = bytearray(image or b"\xff" * (BLOCK_BYTES * BLOCKS))
        self._first, self._writes = bytes(self.image), []

    def cuts(self):
        """The image in the middle and at the end of every write and erase so far."""
        image = bytearray(self._first)
        for start, data in self._writes:
            for count in (len(data) // 2, len(data)):
                image[start : start + count] = data[:count]
                yield image

    def readblocks(self, block, buffer, offset=0):
        start = block * BLOCK_BYTES + offset
        buffer[:] = self.image[start : start + len(buffer)]

    def writeblocks(self, block, data, offset=0):
        start = block * BLOCK_BYTES + offset
        self.image[start : start + len(data)] = data
        self._writes.append((start, bytes(data)))

    def ioctl(self, operation, block):
        if operation == 6:
            self.writeblocks(block, b"\xff" * BLOCK_BYTES)
        return {4: BLOCKS, 5: BLOCK_BYTES}.get(operation, 0)


def power_up(image=None):
    """Mounts the image, or a new file system, as the board's flash."""
    chip = Chip(image)
    if image is None:
        os.VfsLfs2.mkfs(chip)
    os.umount("/")
    os.mount(os.VfsLfs2(chip), "/")
    os.chdir("/")
    return chip


def read(name):
    try:
        with open(name) as file:  # noqa: PTH123
            return file.read()
    except OSError:
        return None
