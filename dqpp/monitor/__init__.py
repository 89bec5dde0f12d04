"""The live monitor: feeds, their analysis, and the page."""
