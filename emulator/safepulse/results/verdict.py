"""The one way in which a result opens, and in which a passed limit is marked, in a terminal or a page."""

from dataclasses import dataclass

# Plain text, so that it also stands out in a log, a pipe and a plan's comments
MARK = "!! "


def marked(text: str, is_bad: bool = True) -> str:
    return MARK * is_bad + text


@dataclass(frozen=True)
class Judgement:
    """A sentence or two on whether the target was met, and a sentence for each limit that was passed."""

    sentence: str
    is_met: bool = True
    passed: tuple[str, ...] = ()

    @property
    def lines(self) -> list[str]:
        return [marked(self.sentence, not self.is_met), *map(marked, self.passed)]
