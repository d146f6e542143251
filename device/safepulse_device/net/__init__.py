"""The network, as generators that the main loop steps: each yields wherever it would wait."""
