"""From a traced step and the shape of a tile to a compiled program."""
