"""The OPT-VME IOC: remote boards, and the magnet supplies, sensors and switches wired to them."""
