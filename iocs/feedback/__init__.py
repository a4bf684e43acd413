"""Feedback on the linac's position, angle and energy, as a Channel Access client."""
