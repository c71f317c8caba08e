"""The page and the JSON API of `elute open`."""
