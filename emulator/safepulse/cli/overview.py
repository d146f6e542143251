"""`safepulse --help`."""

import inspect
from typing import Any

from typer.core import TyperGroup


class InSections(TyperGroup):
    """Lists the commands under their `rich_help_panel`, each with the whole of its summary."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        name_width = max(map(len, self.commands))
        for name, command in self.commands.items():
            panel = getattr(command, "rich_help_panel", None)
            summary = inspect.cleandoc(command.help or "").partition("\n\n")[0]
            rows = sections.setdefault(panel if isinstance(panel, str) else "Commands", [])
            rows.append((name.ljust(name_width), summary))
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)
