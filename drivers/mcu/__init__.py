"""The motor control unit (MCU): twelve pulse-motor axes behind a TCP server."""
