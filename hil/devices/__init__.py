"""The kinds of device. One more is a file here, and its list in `hil.config.bench`."""
