"""How the Filler reads the ring of shots that the BPM IOC keeps."""
