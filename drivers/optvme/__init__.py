"""VME crates with OPT-VME and RIO masters, and the remote boards at the ends of their fibres."""
