"""report.html and its figures."""

REPORT_FILES = (
    "report.html",
    "goal.png",
    "pulses.png",
    "power.png",
    "groups.png",
    "tracking.png",
    "houses.png",
    "distributions.png",
    "scattering.png",
)
