"""Present a summary as tables in several file formats, and as an HTML page with figures."""
