"""The read-only dashboard of a site."""
