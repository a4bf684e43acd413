"""The linac's motors: a motor record for each axis of each MCU."""
