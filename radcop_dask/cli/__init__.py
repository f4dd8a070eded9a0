"""The radcop command: argument parsing and printing only."""
