"""SDLC in normal response mode, on a fibre that one primary station shares with many secondaries."""
