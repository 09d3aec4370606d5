"""BIDS datasets: names, filters, a run's neighbouring files, and the tables about subjects."""
