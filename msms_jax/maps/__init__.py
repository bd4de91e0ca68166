"""Maps, their nested units and the hierarchy's arrays. Host code."""
