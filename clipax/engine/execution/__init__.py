"""Cutting runs into tiles, driving them on devices and hosts, and labelling the result."""
