"""Keeping settings across restarts, in the files of synApps' autosave."""
