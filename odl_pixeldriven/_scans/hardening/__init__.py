"""Correcting beam hardening from the scan alone."""
