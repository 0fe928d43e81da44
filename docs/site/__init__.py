"""Builds the manual as a site, and writes the pages that are derived from other sources."""
