"""Studies: games × parameters × methods × seeds, with their gaps and a report."""
