"""One run; many runs in one program; devices; checkpoints."""
