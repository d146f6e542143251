"""A fleet's size, duty and cycle time, from records of what it did."""
