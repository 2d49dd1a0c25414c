"""Methods that the studies need and the library does not offer."""
