"""The message tree of the RCNP ring cyclotron: Universal Device Controllers (UDC) and their communicator."""
