"""Checking a scan against its own reconstruction."""
