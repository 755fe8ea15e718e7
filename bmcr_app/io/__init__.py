"""Readers and writers. Micrometres, LPS and file names end here."""
