"""From an ODL geometry to plain numbers: `rays` in space, then a `table` in indices."""
