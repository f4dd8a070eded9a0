"""Tables that show how well the statistical model suits an archive."""
