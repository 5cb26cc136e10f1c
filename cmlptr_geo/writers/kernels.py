"""The loops that touch every stored value, compiled. Numba is slow to import, so load this late."""

from __future__ import annotations

import numpy as np

from cmlptr_geo.core.compiling import compiled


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
    `codes` has the bits, and their count, of each byte and then of each length of run.
    """
    height, width = steps.shape[0], steps.shape[1] // 4
    end = 0
    for row in range(height):
        line = steps[row]
        bits, count = 0b010, 3  # a block in the fixed code
        column = 0
        while column < width:
            symbol, run = int(line[column]), 0
            if column:
                most = min(width - column, 257)
                while run < most and line[column + run] == line[column - 1]:
                    run += 1
            if run >= 3:
                symbol = 256 + run
            column += run if run >= 3 else 1
            bits |= codes[symbol, 0] << count
            count += codes[symbol, 1]
            for byte in range(3):  # as many as can be whole; a loop of fixed length is quicker
                out[end + byte] = bits >> 8 * byte
            end += count // 8
            bits >>= count - count % 8
            count %= 8
        bits |= (row == height - 1) << count + 7  # 7 zeros end the block; is the next the last?
        for _ in range((count + 10 + 7) // 8):
            out[end] = bits
            bits >>= 8
            end += 1
        size = 3 * width
        for byte in range(4):
            out[end + byte] = (size | ~size << 16) >> 8 * byte
        source, target = line[width:], out[end + 4 :]
        for column in range(size):
            target[column] = source[column]
        end += 4 + size
    return end
