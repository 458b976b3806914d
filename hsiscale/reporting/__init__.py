"""Descriptions of files, the HTML page, and pictures."""
