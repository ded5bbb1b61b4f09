"""The distribution of the measurements in every row, given all the data."""
