"""Nash gaps: what one of N real players gains by deviating."""
