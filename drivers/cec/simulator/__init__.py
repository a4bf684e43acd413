"""The device's side of CEC."""
