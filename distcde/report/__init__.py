"""Results for people: summaries, plots and the HTML page."""
