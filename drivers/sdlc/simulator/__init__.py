"""The far end of the fibre: a brancher, and the faults of the line."""
