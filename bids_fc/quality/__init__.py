"""The measures by which a run is kept or dropped."""
