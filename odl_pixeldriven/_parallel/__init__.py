"""Sharing work among threads, and reporting its progress."""
