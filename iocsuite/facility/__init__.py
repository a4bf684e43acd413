"""A facility as its file describes it: its subsystems, hosts, addresses, records, screens and simulator."""
