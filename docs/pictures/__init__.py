"""The pictures of the manual, which `make docs` draws from the synthetic archive."""
