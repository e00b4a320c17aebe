"""Games of other libraries, read by calling them. None of those is imported here."""
