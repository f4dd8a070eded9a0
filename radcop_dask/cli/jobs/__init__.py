"""What each command does with its flags. All that can be checked is, before a cluster starts."""
