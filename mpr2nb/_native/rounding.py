"""Conversions between the formats, as generated code without branches.

A 16-bit value is stored as an integer and computed on in float32, its carrier. float32 has more
than twice the digits, so rounding its +, -, *, / and sqrt gives the correctly rounded result.
"""

from llvmlite import ir

from mpr2nb._base.formats import BFLOAT16, FLOAT16, FLOAT64, Format

from .machine_code import has_half_conversions
from .operands import F32, F64, I16, I32, Scalar

_HALF = ir.HalfType()


def storage_type(fmt: Format) -> ir.Type:
    return I16 if fmt.bits == 16 else carrier_type(fmt)


def carrier_type(fmt: Format) -> ir.Type:
    return F64 if fmt is FLOAT64 else F32


def decode(stored: Scalar, fmt: Format) -> Scalar:
    """A stored value in its carrier type, exactly."""
    if fmt is BFLOAT16:
        return (stored.to(I32) << 16).bits()
    if fmt is not FLOAT16:
        return stored
    if has_half_conversions():
        builder = stored.builder
        return stored.wrap(builder.fpext(builder.bitcast(stored.value, _HALF), F32))
    return _decode_half(stored.to(I32))


def encode(value: Scalar, fmt: Format) -> Scalar:
    """A float32 or float64 rounded to nearest, ties to even, in the format's storage type."""
    if fmt.bits != 16:
        return value.to(carrier_type(fmt))
    single = _round_to_odd(value) if value.type == F64 else value
    if fmt is BFLOAT16:
        return (_round_to_bfloat(single) >> 16).to(I16)
    if has_half_conversions():
        builder = value.builder
        return value.wrap(builder.bitcast(builder.fptrunc(single.value, _HALF), I16))
    return _encode_half(single).to(I16)


def rounded(value: Scalar, fmt: Format) -> Scalar:
    """A float32 or float64 rounded to the format, in its carrier type."""
    if fmt is BFLOAT16 and value.type == F32:
        return _round_to_bfloat(value).bits()
    return decode(encode(value, fmt), fmt)


def _round_to_odd(value: Scalar) -> Scalar:
    """To float32 with a sticky last bit, so that a second rounding acts as the only one."""
    single = value.to(F32)
    back = single.to(F64)
    truncated = single.bits() - (abs(back) > abs(value)).to(I32)
    return (truncated | back.ne(value).to(I32)).bits()


def _round_to_bfloat(single: Scalar) -> Scalar:
    bits = single.bits()
    nearest = bits + 0x7FFF + ((bits >> 16) & 1)
    return single.ne(single).select(bits | 0x400000, nearest) & -0x10000


def _decode_half(bits: Scalar) -> Scalar:
    size = bits & 0x7FFF
    normal = (size << 13) + (size >= 0x7C00).select(size.like(224 << 23), 112 << 23)
    subnormal = (size.to(F32) * 2.0**-24).bits()
    return ((size < 0x400).select(subnormal, normal) | ((bits & 0x8000) << 16)).bits()


def _encode_half(single: Scalar) -> Scalar:
    size = abs(single)
    bits = size.bits()
    normal = (bits - (112 << 23) + 0xFFF + ((bits >> 13) & 1)) >> 13
    # The last place of 0.5 is float16's smallest subnormal, so this addition does the rounding.
    subnormal = (size + 0.5).bits() - (126 << 23)
    finite = (size < FLOAT16.smallest_normal).select(subnormal, normal)
    special = size.ne(size).select(bits.like(0x7E00), 0x7C00)
    return (size < 65520.0).select(finite, special) | ((single.bits() >> 16) & 0x8000)
