"""Removing ring artefacts."""
