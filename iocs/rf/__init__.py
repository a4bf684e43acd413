"""Conditioning and logging of the TRISTAN RF units, over serial CAMAC."""
