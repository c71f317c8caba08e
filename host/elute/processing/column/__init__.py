"""Column studies: from measured points to constants.

docs/how-to/column-studies.md gives the equations.
"""
