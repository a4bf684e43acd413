"""A facility in one process and in virtual time, and the random operator that plays it."""
