"""The message tree's group control computer: station records and software interlocks."""
