"""The fingerprints of sketch/keys.py for the usual keys, compiled by numba.

A kernel cannot read Python's objects, so the keys come as MessagePack, which msgspec writes at
little cost. The hash is XXH3-64 with no seed, as in xxHash's specification, up to 128 bytes.
"""

from typing import Any

import numpy as np
from numba import types

from streamsketch.compiling import helper, kernel, reads, writes
from streamsketch.messages.record import Octets
from streamsketch.sketch.arrays import Flags, Words

_SECRET = np.frombuffer(
    bytes.fromhex(
        "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671f"
        "cb79e64eccc0e578825ad07dccff7221b8084674f743248ee03590e6813a264c"
        "3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8"
        "a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364"
    ),
    "<u8",
)
_PRIME_1 = np.uint64(0x9E3779B185EBCA87)
_PRIME_2 = np.uint64(0xC2B2AE3D27D4EB4F)
_PRIME_3 = np.uint64(0x165667B19E3779F9)
_PRIME_MX1 = np.uint64(0x165667919E3779F9)
_PRIME_MX2 = np.uint64(0x9FB21C651E98DF25)
_LOW_HALF = np.uint64(0xFFFFFFFF)
_LONGEST_TEXT = 128
# Any number of so many digits fits 64 bits.
_MOST_DIGITS = 19
_MINUS, _ZERO, _NINE = b"-09"
# MessagePack's first bytes. Each type of 16, 32 and 64 bits follows that of 8.
_FIXSTR, _NIL, _UINT_8, _INT_8, _STR_8, _NEGATIVE_FIXINT = 0xA0, 0xC0, 0xCC, 0xD0, 0xD9, 0xE0

_Word = Any


@helper
def _little_endian(data: Octets, at: int, size: int) -> _Word:
    word = np.uint64(0)
    for step in range(size):
        word |= np.uint64(data[np.uint64(at + step)]) << np.uint64(8 * step)
    return word


@helper
def _big_endian(data: Octets, at: int, size: int) -> _Word:
    word = np.uint64(0)
    for step in range(size):
        word = word << np.uint64(8) | np.uint64(data[at + step])
    return word


@helper
def _reversed(word: _Word) -> _Word:
    """Its bytes."""
    result = np.uint64(0)
    for step in range(8):
        result = result << np.uint64(8) | word >> np.uint64(8 * step) & np.uint64(255)
    return result


@helper
def _rotated(word: _Word, bits: int) -> _Word:
    return word << np.uint64(bits) | word >> np.uint64(64 - bits)


@helper
def _stirred(word: _Word, bits: int) -> _Word:
    return word ^ word >> np.uint64(bits)


@helper
def _folded_product(left: _Word, right: _Word) -> _Word:
    """The two halves of the 128-bit product, XORed."""
    half = np.uint64(32)
    lows = (left & _LOW_HALF) * (right & _LOW_HALF)
    first_cross = (left >> half) * (right & _LOW_HALF) + (lows >> half)
    second_cross = (left & _LOW_HALF) * (right >> half) + (first_cross & _LOW_HALF)
    upper = (left >> half) * (right >> half) + (first_cross >> half) + (second_cross >> half)
    return upper ^ left * right


@helper
def _hash_of_1_to_3(data: Octets, at: int, size: int) -> _Word:
    word = np.uint64(data[at + size - 1]) | np.uint64(size << 8)
    word |= np.uint64(data[at]) << np.uint64(16)
    word |= np.uint64(data[at + size // 2]) << np.uint64(24)
    word ^= _stirred(_SECRET[0], 32) & _LOW_HALF
    word = _stirred(word, 33) * _PRIME_2
    word = _stirred(word, 29) * _PRIME_3
    return _stirred(word, 32)


@helper
def _hash_of_4_to_8(data: Octets, at: int, size: int) -> _Word:
    word = _little_endian(data, at, 4) << np.uint64(32) | _little_endian(data, at + size - 4, 4)
    word ^= _SECRET[1] ^ _SECRET[2]
    word ^= _rotated(word, 49) ^ _rotated(word, 24)
    word *= _PRIME_MX2
    word ^= (word >> np.uint64(35)) + np.uint64(size)
    return _stirred(word * _PRIME_MX2, 28)


@helper
def _hash_of_9_to_16(data: Octets, at: int, size: int) -> _Word:
    low = _little_endian(data, at, 8) ^ _SECRET[3] ^ _SECRET[4]
    high = _little_endian(data, at + size - 8, 8) ^ _SECRET[5] ^ _SECRET[6]
    return _avalanche(np.uint64(size) + _reversed(low) + high + _folded_product(low, high))


@helper
def _hash_of_17_to_128(data: Octets, at: int, size: int) -> _Word:
    """Blocks of 16 bytes, from the front and from the back in turns."""
    total = np.uint64(size) * _PRIME_1
    for block in range(2 * ((size + 31) // 32)):
        inset = 16 * (block // 2)
        start = at + size - 16 - inset if block % 2 else at + inset
        low = _little_endian(data, start, 8) ^ _SECRET[2 * block]
        high = _little_endian(data, start + 8, 8) ^ _SECRET[2 * block + 1]
        total += _folded_product(low, high)
    return _avalanche(total)


@helper
def _avalanche(word: _Word) -> _Word:
    return _stirred(_stirred(word, 37) * _PRIME_MX1, 32)


@helper
def _of_text(data: Octets, at: int, size: int) -> tuple[_Word, bool]:
    """Its fingerprint, and whether that is known."""
    number = np.uint64(0)
    if not 0 < size <= _LONGEST_TEXT or data[at] == _MINUS:
        return number, False
    is_decimal = size == 1 or data[at] != _ZERO
    for step in range(size):
        octet = data[np.uint64(at + step)]
        if octet > 127:  # it may not be in NFC
            return number, False
        is_decimal &= _ZERO <= octet <= _NINE
        number = number * np.uint64(10) + np.uint64(octet - _ZERO)
    if is_decimal:
        return number, size <= _MOST_DIGITS
    if size <= 3:
        return _hash_of_1_to_3(data, at, size), True
    if size <= 8:
        return _hash_of_4_to_8(data, at, size), True
    if size <= 16:
        return _hash_of_9_to_16(data, at, size), True
    return _hash_of_17_to_128(data, at, size), True


@helper
def _bytes_of_number(kind: int) -> int:
    """Those after this first byte that hold an integer, or a text's size. −1 for other types."""
    if kind < 128 or _FIXSTR <= kind <= _NIL or kind >= _NEGATIVE_FIXINT:
        return 0
    if _UINT_8 <= kind < _INT_8 + 4:
        return 1 << (kind - _UINT_8) % 4
    if _STR_8 <= kind < _STR_8 + 3:
        return 1 << (kind - _STR_8)
    return -1


@kernel(
    reads(types.uint8), types.intp, writes(types.uint64), writes(types.bool_), writes(types.bool_)
)
def fingerprint_keys(data: Octets, at: int, words: Words, null: Flags, left: Flags) -> bool:
    """Of the nils, integers and texts from `at` on. False if the data is anything else.

    Those that are `left` to the caller, and the `null` ones, get no fingerprint.
    """
    for key in range(len(words)):
        if at >= len(data):
            return False
        kind: Any = np.intp(data[at])
        width = _bytes_of_number(kind)
        if not 0 <= width < len(data) - at:
            return False
        number = _big_endian(data, at + 1, width)
        at += 1 + width
        if kind == _NIL:
            null[key] = True
        elif kind < 128:
            words[key] = kind
        elif _UINT_8 <= kind < _INT_8:
            words[key] = number
        elif kind < _NIL or _STR_8 <= kind < _NEGATIVE_FIXINT:
            size: Any = kind - _FIXSTR if kind < _NIL else np.intp(number)
            if size > len(data) - at:
                return False
            words[key], is_known = _of_text(data, at, size)
            left[key] = not is_known
            at += size
        else:
            left[key] = True
    return at == len(data)
