"""Input, output and forward links."""
