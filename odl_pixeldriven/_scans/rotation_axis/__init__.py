"""Finding the centre of rotation, the roll and the direction from the data alone."""
