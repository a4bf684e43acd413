"""What users type and read: errors, the terminal, TOML files and their validation."""
