"""The broadcast channel: keys, signing, brokers and publishing. Internal."""
