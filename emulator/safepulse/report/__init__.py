"""What the commands write: report.html and its figures, plans and sweeps."""
