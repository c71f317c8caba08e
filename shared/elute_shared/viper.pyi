from array import array
from typing import Any, TypeAlias, TypeVar

_F = TypeVar("_F")
_T = TypeVar("_T")

class micropython:
    @staticmethod
    def viper(function: _F) -> _F: ...
    @staticmethod
    def native(function: _F) -> _F: ...

def const(value: _T) -> _T: ...

ptr8: TypeAlias = Any  # any buffer of bytes
ptr32: TypeAlias = array[int]
