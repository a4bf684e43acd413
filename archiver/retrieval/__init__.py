"""Answering queries: the samples of a range, and the appliance's operators on them."""
