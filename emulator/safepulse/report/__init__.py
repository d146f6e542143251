"""report.html and its figures."""

REPORT_FILES = (
    "report.html",
    "pulses.png",
    "power.png",
    "groups.png",
    "tracking.png",
    "houses.png",
    "distributions.png",
    "scattering.png",
)
