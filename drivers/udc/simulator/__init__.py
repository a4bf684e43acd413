"""The UDC board, its kernel, and the firmware of each type of device."""
