"""A simulation of whole days of paced campaigns in synthetic markets."""
