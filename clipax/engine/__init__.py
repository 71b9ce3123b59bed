"""Running optimizers. Data goes through `spec`, `step`, `backends` and `execution` in turn."""
