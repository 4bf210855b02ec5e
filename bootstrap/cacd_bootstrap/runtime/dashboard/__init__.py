"""The live dashboard: the page in static/, and the data that it asks for."""
