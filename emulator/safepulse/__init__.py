"""safepulse."""
