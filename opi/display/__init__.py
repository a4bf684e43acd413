"""The kit that screens are written with: Phoebus widgets, their layout and style, and the .bob format."""
