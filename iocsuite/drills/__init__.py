"""Drills: scenarios of puts and expectations, read from files and run over Channel Access."""
