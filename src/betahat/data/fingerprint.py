"""A checksum of rows that does not depend on their order or on how they are chunked."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from betahat.data.frame import Frame

_MODULUS = 2**64


class Fingerprint(NamedTuple):
    """What a source must give again on each pass.

    Attributes
    ----------
    rows : int
    checksum : int
        Of the columns that were read, modulo 2**64.
    """

    rows: int
    checksum: int

    @classmethod
    def of(cls, frame: Frame, names: Iterable[str]) -> "Fingerprint":
        checksum = 0
        for place, name in enumerate(names):
            column = frame.column(name)
            if column.levels is None:
                total = int(column.values.view(np.uint64).sum())
            else:
                counts = np.bincount(column.values + np.intp(1))[1:].tolist()
                total = sum(
                    n * zlib.crc32(ascii(level).encode()) for level, n in zip(column.levels, counts)
                )
            checksum += (2 * place + 1) * total
        return cls(frame.size, checksum % _MODULUS)

    def merge(self, other: "Fingerprint") -> "Fingerprint":
        return Fingerprint(self.rows + other.rows, (self.checksum + other.checksum) % _MODULUS)
