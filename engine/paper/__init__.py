"""The library: the paper's definitions and theorems, in its words. `engine` exports it."""
