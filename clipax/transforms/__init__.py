"""The norm and the projection, the optax transforms built on them, and their statistics."""
