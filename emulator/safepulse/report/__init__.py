"""report.html and its figures."""

REPORT_FILES = ("report.html", "pulses.png", "power.png", "groups.png", "houses.png", "distributions.png")
