"""Measured scans: from raw counts to a checked, corrected and calibrated scan."""
