"""Stubs of MicroPython's compiler names, so that CPython can run viper code as plain Python.

MicroPython's compiler recognises these names by their spelling, and never uses these values.
"""


class micropython:
    @staticmethod
    def viper(function):  # noqa: ANN001, ANN205 (typed in viper.pyi)
        return function

    native = viper


def const(value):  # noqa: ANN001, ANN201 (typed in viper.pyi)
    return value


ptr8 = ptr32 = object
