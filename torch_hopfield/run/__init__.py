"""One description of a run, and the one loop that carries it out."""
