"""The MCU's side of the link, with the mechanisms that it drives."""
