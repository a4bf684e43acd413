"""The Channel Access server: circuits, requests, monitors and name searches."""
