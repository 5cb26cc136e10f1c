"""The loops that touch every stored value, compiled."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.core.compiling import compiled

LONGEST_RUN = 256  # of one byte, in a code of `deflate_exponents`


@compiled
def round_to_int16(values: np.ndarray, factor: np.float32, out: np.ndarray, top: int) -> bool:
    """Put (band, y, x) `values` times `factor` into `out`, from row `top`. NaN becomes -32768.

    Tells whether all of them fit.
    """
    count, height, width = values.shape
    too_large = False
    for band in range(count):
        for row in range(height):
            source, target = values[band, row], out[band, top + row]
            for column in range(width):
                scaled = np.rint(source[column] * factor)
                too_large |= abs(scaled) > np.float32(32767)
                target[column] = np.int32(scaled if scaled == scaled else np.float32(-32768))
    return not too_large


@compiled
def difference_planes(words: np.ndarray, steps: np.ndarray) -> None:
    """TIFF's predictor 3: sort each row's bytes by significance, then difference them."""
    height, width = words.shape
    for row in range(height):
        source, later, last = words[row], words[row, 1:], 0
        for plane in range(4):
            shift = np.uint32(24 - 8 * plane)
            steps[row, plane * width] = (source[0] >> shift) - last
            target = steps[row, plane * width + 1 :]
            for column in range(width - 1):
                target[column] = np.uint32(later[column] >> shift) - np.uint32(
                    source[column] >> shift
                )
            last = source[width - 1] >> shift


@compiled
def deflate_exponents(steps: np.ndarray, codes: np.ndarray, out: np.ndarray) -> int:
    """Two DEFLATE blocks (RFC 1951) for each row of `difference_planes`. Returns their length.

    The first holds the exponents, run-length coded. The second stores the mantissas as they are.
    `codes[byte, n]` has the bits for n times that byte, above 8 bits that count them. The loops
    over pixels and runs do not branch, since no processor could predict a noisy image.
    """
    height, width = steps.shape[0], steps.shape[1] // 4
    starts = np.empty(width + 1, np.uint32)
    end, one = np.uint64(0), np.uint64(1)  # unsigned indices need no test for being negative
    for row in range(height):
        line, runs = steps[row], np.uint64(0)
        for first in range(0, width, LONGEST_RUN):
            piece, previous = line[first : min(first + LONGEST_RUN, width)], -1
            for column in range(len(piece)):
                starts[runs] = first + column
                runs += np.uint64(piece[column] != previous)
                previous = piece[column]
        starts[runs] = width

        bits, count = np.uint64(0b010), np.uint64(3)  # a block in the fixed code
        for run in range(runs):
            code = codes[line[starts[run]], np.uint32(starts[run + one] - starts[run])]
            bits |= code >> np.uint64(8) << count
            count += code & np.uint64(255)
            for byte in range(4):  # as many as can be whole
                out[end + np.uint64(byte)] = bits >> np.uint64(8 * byte)
            end += count >> np.uint64(3)
            bits >>= count & ~np.uint64(7)
            count &= np.uint64(7)
        # 7 zeros end the block. The next one's 3 bits say whether it is the last.
        bits |= np.uint64(row == height - 1) << count + np.uint64(7)
        for _ in range((int(count) + 7 + 3 + 7) // 8):
            out[end] = bits
            bits >>= np.uint64(8)
            end += one

        size, source, target = 3 * width, line[width:], out[end:]
        for byte in range(4):
            target[byte] = (size | ~size << 16) >> 8 * byte
        target = target[4:]
        for column in range(size):
            target[column] = source[column]
        end += np.uint64(4 + size)
    return int(end)
