"""Replies as bytes, and the appliance's files as samples."""
