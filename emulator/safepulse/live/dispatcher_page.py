"""The dispatcher's page. It has no route that changes anything."""

from contextlib import AbstractContextManager

from safepulse.live.server import PAGES, Server, View
from safepulse_device.errors import InputError


def dispatcher_page(port: int, view: View) -> AbstractContextManager[str]:
    """Entering gives the page's address."""
    page = (PAGES / "dispatcher.html").read_bytes()
    try:
        return Server(port, page, "dispatcher.js", view).running()
    except OSError as error:
        raise InputError(f"--page-port: cannot listen on {port} ({error.strerror}); give another") from None
