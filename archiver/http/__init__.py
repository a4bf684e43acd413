"""The Archiver Appliance's HTTP interface."""
