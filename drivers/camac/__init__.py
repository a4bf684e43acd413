"""Serial CAMAC, as the TRISTAN RF system uses it: a serial driver, and crates with ACCs on a multidrop line."""
