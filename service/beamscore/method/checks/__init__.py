"""Holding the data, and what the estimate found, against the request. Warnings come from here."""
