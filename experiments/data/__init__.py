"""Reading and generating the studies' data."""
