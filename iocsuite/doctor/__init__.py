"""Finding out why a PV does not connect. It only reads, and only asks where the address list points."""
