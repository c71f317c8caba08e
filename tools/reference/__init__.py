"""Renders the generated pages of the manual. tools/generate_reference.py writes them."""
