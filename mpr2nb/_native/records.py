"""Records: C structures that Python and compiled code share, declared by annotations."""

import ctypes
from typing import TYPE_CHECKING, Any, Generic, TypeVar, get_args, get_origin

T = TypeVar("T")


class Array(Generic[T]):
    """The annotation of a pointer to numbers or records. Indices are not checked."""

    if TYPE_CHECKING:

        def __getitem__(self, index: Any) -> T: ...
        def __setitem__(self, index: int, value: T) -> None: ...


class Byte(int):
    """The annotation of one byte."""


def c_type(annotation: Any) -> Any:
    """The ctypes type of a field. Truth values are whole words, as integers are."""
    if get_origin(annotation) is Array:
        return ctypes.POINTER(c_type(get_args(annotation)[0]))
    numbers = {int: ctypes.c_int64, bool: ctypes.c_int64, float: ctypes.c_double}
    return {**numbers, Byte: ctypes.c_uint8}.get(annotation, annotation)


class Record(ctypes.Structure):
    """A C structure, passed by reference. Decorate a subclass with `record`."""


def record(cls: type[T]) -> type[T]:
    """Lay out a Record's annotations as its fields."""
    fields = [(name, c_type(kind)) for name, kind in cls.__annotations__.items()]
    cls._fields_ = fields  # type: ignore[attr-defined]
    return cls


def is_record(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Record)
