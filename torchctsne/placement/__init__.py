"""Placing new rows in a finished map."""
