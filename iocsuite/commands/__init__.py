"""The commands of `iocsuite`. They import what is heavy only when they run."""
