"""Compact Ethernet Communication (CEC), as the TEL vacuum interlock chassis speaks it over UDP."""
