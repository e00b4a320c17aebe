"""How good a policy is: against a frozen mean field, and among N real players."""
