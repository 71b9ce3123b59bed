"""Saving a sweep's progress in a folder. docs/formats.md describes the files."""
