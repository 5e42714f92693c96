"""A run as plain data: the terms of the field, the responses of the neurons, and a schedule."""
