# mypy: ignore-errors
"""One addressable LED. Its pin reads as high while it is lit."""


class NeoPixel:
    def __init__(self, pin: object, count: int) -> None:
        self._pin, self._colour = pin, ()

    def __setitem__(self, index: int, colour: tuple) -> None:
        self._colour = colour

    def write(self) -> None:
        self._pin.value(any(self._colour))
