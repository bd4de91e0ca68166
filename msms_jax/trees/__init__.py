"""Wilson walks, balanced cuts and tree counts. Traced code."""
