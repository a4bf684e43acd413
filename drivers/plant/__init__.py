"""What stands behind the simulated devices: physics, and its clock. No IOC may import this."""
