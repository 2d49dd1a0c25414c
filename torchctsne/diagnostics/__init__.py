"""The verdict on a finished map."""
