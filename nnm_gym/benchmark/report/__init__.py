"""Showing a summary: as tables, in each file format, and as a page with figures."""
