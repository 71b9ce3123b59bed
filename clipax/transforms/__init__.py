"""The norm and the projection, the optax transforms, and their statistics."""
