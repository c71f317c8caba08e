"""Assigns compound names to peaks. docs/reference/identification.md gives the rules."""
