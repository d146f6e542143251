"""A page in Chromium."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from support.tools import find_tool


@contextmanager
def browser_tab(address):
    chromium = find_tool("chromium")
    with sync_playwright() as tool:
        tab = tool.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        ).new_page()
        tab.goto(address)
        yield tab
