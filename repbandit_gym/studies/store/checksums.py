"""The checksum in a study's ledger. It is part of the format."""

import numpy as np

from ...util.checks import Array

CHECKSUM_MODULUS = 2**61
"""The sum of two checksums still fits SQLite's integers."""


def checksum(records: Array) -> int:
    """A number that any change to these records would change. That of a union is the sum of its parts'."""
    mixed = np.zeros(len(records), dtype=np.uint64)
    for field in records.dtype.names or ():
        bits = (records[field] + 0).view(np.uint64)  # Adding 0 turns -0.0 into 0.0, as SQLite does.
        mixed = (mixed ^ bits) * np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash.
        mixed ^= mixed >> np.uint64(31)
    return int(mixed.sum()) % CHECKSUM_MODULUS
