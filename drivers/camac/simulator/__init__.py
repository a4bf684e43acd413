"""The far side of the link: the serial driver, the crates and their modules."""
