"""Every shot of the linac's BPMs, by event number.

with ShotArchive("iocsuite-data") as archive:
    orbit = archive.shot(1200).signals["X"]
"""

from archiver.shots.archive import Burst, Histogram, Series, Shot, ShotArchive
from archiver.shots.store import Gap, Span, Summary

__all__ = ["Burst", "Gap", "Histogram", "Series", "Shot", "ShotArchive", "Span", "Summary"]
