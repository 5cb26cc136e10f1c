"""DEFLATE for measured floats, which spends no time on the bytes that cannot shrink.

A library searches the mantissas for repeats and finds none. Coding only the exponents is several
times as quick, for a file about 5% larger.
"""

from __future__ import annotations

from functools import cache

import numpy as np

_ZLIB_HEADER = b"\x78\x01"
_MOST_REPEATS = 1 / 8


def is_noisy(steps: np.ndarray) -> bool:
    """Whether the lowest bytes of a predicted block seldom repeat, as they do in a fill."""
    lowest = steps[::4, 3 * steps.shape[1] // 4 :]
    return bool(np.count_nonzero(lowest) > (1 - _MOST_REPEATS) * lowest.size)


def deflate_floats(steps: np.ndarray, adler32: int) -> bytes:
    """A zlib stream (RFC 1950) of a block under predictor 3, given its checksum."""
    from cmlptr_geo.writers.kernels import deflate_exponents

    out = np.empty(steps.size + steps.size // 32 + 16 * len(steps), np.uint8)  # 9 bits at worst
    length = deflate_exponents(steps, _codes(), out)
    return b"".join((_ZLIB_HEADER, out[:length].data, adler32.to_bytes(4, "big")))


@cache
def _codes() -> np.ndarray:
    """(bits, count) for each byte, and at 256 + n for the previous byte repeated n times."""
    codes = np.zeros((256 + 258, 2), np.int64)
    codes[:256] = [_fixed_code(byte) for byte in range(256)]
    for run in range(3, 258):
        spare = max((run - 3).bit_length() - 3, 0)
        group, rest = divmod(run - 3, 1 << spare)
        bits, count = _fixed_code(257 + 4 * spare + group)
        codes[256 + run] = bits | rest << count, count + spare + 5  # 5 zeros mean a distance of 1
    return codes


def _fixed_code(symbol: int) -> tuple[int, int]:
    """RFC 1951, 3.2.6. Codes are packed from their highest bit, and so are reversed here."""
    first, code, count = next(
        entry
        for entry in ((280, 0xC0, 8), (256, 0, 7), (144, 0x190, 9), (0, 0x30, 8))
        if symbol >= entry[0]
    )
    return int(f"{code + symbol - first:0{count}b}"[::-1], 2), count
