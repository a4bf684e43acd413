"""Simulated crates, masters and remote boards."""
