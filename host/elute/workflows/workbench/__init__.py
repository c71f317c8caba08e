"""What the workbench does, with no word of pages or requests."""
