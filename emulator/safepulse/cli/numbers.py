"""Numbers in flags, as people write them: `--devices 1,000` is a thousand."""

import re
from collections.abc import Callable
from typing import Any, get_type_hints

from typer.core import TyperCommand

from safepulse_device.errors import InputError

# One dot is left out, since 1.000 may be one or a thousand. In India a lakh is 1,00,000.
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([,'’_\s])\d{3}(?:\1\d{3})*|(?:\.\d{3}){2,})|[1-9]\d?(?:,\d\d)+,\d{3}")


def _count(text: str) -> int:
    return int(re.sub(r"\D", "", text) if _GROUPED.fullmatch(text.strip()) else text)


_READERS: dict[type, tuple[Callable[[str], float], str]] = {
    int: (_count, "a whole number; write it like 8, 10000 or 10,000"),
    float: (float, "a plain number; write it like 0.5 or 1000, with no comma and no unit"),
}


def _plain(flag: str, kind: type, text: str) -> str:
    read, wanted = _READERS[kind]
    try:
        return str(read(text))
    except ValueError:
        raise InputError(f"{flag}: {text!r} is not {wanted}") from None


class ReadsNumbers(TyperCommand):
    """Respells the value of each numeric flag for the parser, which then checks its range."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        hints, kinds = get_type_hints(self.callback), dict[str, type]()
        for parameter in self.params:
            hint = hints.get(parameter.name or "")
            for kind in _READERS:
                if hint in (kind, kind | None):
                    kinds |= dict.fromkeys(parameter.opts, kind)
        words = list(args)
        for at, word in enumerate(args):
            flag, equals, text = word.partition("=")
            if flag in kinds and equals:
                words[at] = f"{flag}={_plain(flag, kinds[flag], text)}"
            elif flag in kinds and at + 1 < len(args):
                words[at + 1] = _plain(flag, kinds[flag], args[at + 1])
        return super().parse_args(ctx, words)
