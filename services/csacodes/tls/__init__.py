"""Certificates: making them, reading and following their folders, and who is who."""
