"""The browser console: the facility's screens, signals, archive and machine states on one web page."""
