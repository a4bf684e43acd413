"""Breakpoint tables: conversion between raw and engineering values along straight pieces."""

from collections.abc import Sequence

RAW_COLUMN, ENGINEERING_COLUMN = 0, 1


def interpolate(
    table: Sequence[tuple[float, float]], column: int, value: float, piece: int
) -> tuple[float, int, bool]:
    """The other column's value, the piece that gave it, and whether `value` was within the table.

    The search starts at `piece`, the last one used. Beyond the table, its end pieces are extended.
    """
    last = len(table) - 1
    piece = max(0, min(piece, last - 1))
    rising = table[piece + 1][column] > table[piece][column]
    sign = 1 if rising else -1
    while piece < last and (
        value > table[piece + 1][column] if rising else value <= table[piece + 1][column]
    ):
        piece += 1
    while piece and sign * value < sign * table[piece][column]:
        piece -= 1
    within = piece < last and not sign * value < sign * table[0][column]
    (raw_a, engineering_a), (raw_b, engineering_b) = table[min(piece, last - 1) :][:2]
    slope = (engineering_b - engineering_a) / (raw_b - raw_a) if raw_b != raw_a else 0.0
    raw, engineering = table[piece]
    if column == RAW_COLUMN:
        return engineering + (value - raw) * slope, piece, within
    return raw + (value - engineering) / slope if slope else raw, piece, within
