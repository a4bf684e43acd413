"""TELV: the vacuum interlock of the Tevatron electron lenses, over CEC."""
